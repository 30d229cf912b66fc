import subprocess
import sys

import numba
import numpy as np
import pytest
from gpusa_kernels.cpu import jit


def test_only_the_outer_function_becomes_machine_code():
    if not jit.PIPELINE:
        pytest.skip("this release of Numba compiles as usual")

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


def test_an_untested_release_is_asked_for_no_private_name():
    script = """
import numba.core.codegen
numba.version_info = numba.version_info._replace(short=(0, 99))
del numba.core.codegen.JITCodeLibrary
from gpusa_kernels.cpu import jit
print(jit.PIPELINE)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{}\n"
