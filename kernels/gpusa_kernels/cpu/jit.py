"""How the CPU kernels are compiled, and the clock and the hash that they use."""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from gpusa_kernels import moves

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

PIPELINE: dict[str, Any] = {}
if (0, 65) <= numba.version_info.short <= (0, 68):
    from gpusa_kernels.cpu.loading import Cache
    from gpusa_kernels.cpu.pipeline import Pipeline

    PIPELINE = {"pipeline_class": Pipeline}

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **PIPELINE}
# Arguments are finite, so the hot loops may assume it; that is what lets min and max vectorise.
_HOT = {**_OPTIONS, "_nrt": False, "fastmath": {"nnan", "ninf", "nsz"}}


def _cached(function: F, options: dict[str, Any]) -> F:
    try:
        kernel = numba.njit(cache=True, **options)(function)
        if PIPELINE:
            kernel._cache = Cache(function)
        return cast(F, kernel)
    except RuntimeError:  # no folder is writable, as in a read-only container
        return cast(F, numba.njit(**options)(function))


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and keep the code on disk."""
    return _cached(function, _OPTIONS)


def hot(function: F) -> F:
    """As `compiled`, without reference counts (they cost more than a move): cannot allocate."""
    return _cached(function, _HOT)


def internal(function: F) -> F:
    """As `hot`, for compiled callers only: unpacking Python's arguments is slow to compile."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_HOT)(function))


def allocating(function: F) -> F:
    """As `compiled`, for compiled callers only."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """A piece of a hot loop, to be called from compiled code only."""
    options = {"forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(**options, **_HOT)(function))


def expanded(function: F) -> F:
    """Pasted into its callers before they are typed, which lets a hot function return a view."""
    return cast(F, numba.njit(inline="always")(function))


def _clock(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, integer = ir.IntType(64), ir.IntType(32)
        timespec = cgutils.alloca_once(builder, ir.ArrayType(word, 2))
        prototype = ir.FunctionType(integer, [integer, timespec.type])
        function = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(function, [integer(_MONOTONIC), timespec])
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(builder.load(timespec), k), ir.DoubleType())
            for k in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, ir.DoubleType()(1e-9)))

    return numba.float64(), generate


_MONOTONIC = getattr(time, "CLOCK_UPTIME_RAW", time.CLOCK_MONOTONIC)  # macOS, Linux
monotonic: Callable[[], float] = intrinsic(_clock)  # `time.monotonic` for compiled code

# Loops over unsigned bounds skip the check for negative indices, and so vectorise.
unsigned: Callable[[Any], int] = cast(Any, np.uint32)
signed: Callable[[Any], int] = cast(Any, np.int64)
narrow: Callable[[Any], int] = cast(Any, np.int32)  # twice as many fit in a vector
single: Callable[[Any], float] = cast(Any, np.float32)


@inlined
def mix(counter: int) -> int:
    """A random 32-bit word for each counter."""
    word = unsigned(counter)
    word = unsigned((word ^ word >> 16) * moves.MIX_1)
    word = unsigned((word ^ word >> 15) * moves.MIX_2)
    return unsigned(word ^ word >> 15)
