import subprocess
import sys

import numba
import numpy as np
import pytest
from gpusa_kernels.cpu import addresses, jit

ours = pytest.mark.skipif(not jit.PIPELINE, reason="this release of Numba compiles as usual")


@ours
def test_a_helper_is_compiled_once_for_all_constants_and_linked_for_all_callers():
    leaf = jit.inlined(lambda x: x + 1)
    left, right = (
        jit.internal(lambda x: leaf(x) * leaf(2)),
        jit.internal(lambda x: left(x) + leaf(3)),
    )
    outer = numba.njit(**jit.PIPELINE)(lambda x: leaf(x) + right(x) + left(x))
    assert outer(1) == 2 + 10 + 6
    assert leaf.signatures == [(numba.int64,)]
    assert numba.njit(lambda x: right(x))(1) == 10


@ours
def test_numba_is_left_as_it_was_when_a_kernel_does_not_compile():
    with pytest.raises(numba.TypingError):
        numba.njit(**jit.PIPELINE)(lambda x: x.missing)(1)
    leaf = numba.njit(lambda x: numba.literally(x))
    assert numba.njit(lambda: leaf(7))() == 7
    (compiled,) = (own for own in leaf.overloads.values())
    assert compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    assert compiled.signature.args == (numba.types.literal(7),)


@ours
def test_only_the_outer_function_becomes_machine_code():
    @numba.njit(no_cpython_wrapper=True)
    def inner(count):
        return np.ones(count)

    outer = numba.njit(**jit.PIPELINE)(lambda count: inner(count).sum())
    assert outer(3) == 3
    (compiled,) = inner.overloads.values()
    assert not compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    # Other users of Numba in the process get what was compiled for us, and its errors.
    theirs = numba.njit(lambda count: inner(count).sum() + np.ones(count).sum())
    assert theirs(4) == 8
    with pytest.raises(ValueError, match="negative dimensions"):
        theirs(-1)


def test_a_kernel_that_is_called_by_address_gives_its_array_or_its_error():
    address = addresses.address_of(numba.njit(lambda count, x: np.full(count, x)), 1, 1.0)
    call = addresses.caller(numba.float64[::1])
    outer = numba.njit(**jit.PIPELINE)(lambda at, count: call(at, (count, 2.5)).sum())
    assert outer(address, 3) == 7.5
    with pytest.raises(ValueError, match="negative dimensions"):
        outer(address, -1)


def test_an_untested_release_is_asked_for_no_private_name():
    script = """
import numba.core.codegen
numba.version_info = numba.version_info._replace(short=(0, 99))
del numba.core.codegen.JITCodeLibrary
from gpusa_kernels.cpu import jit
print(jit.PIPELINE)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{}\n"


@ours
@pytest.mark.slow
def test_a_cached_kernel_loads_without_the_compiler_and_others_still_compile():
    script = """
import sys, numba, numpy as np
from gpusa_kernels.cpu.seats import to_seats
seats = to_seats(np.array([[[1, 0, 1]]], np.int32), np.array([[3.0, 2, 0, 0, 0]]), 3)
print(seats[0, 0, :2].tolist(), "numba.np.linalg" in sys.modules)
print(numba.njit(lambda count: np.ones(count).sum())(3))
"""
    _, cached = (subprocess.check_output([sys.executable, "-c", script], text=True) for _ in "12")
    assert cached == "[[1, 3, 3], [0, 2, 3]] False\n3.0\n"
