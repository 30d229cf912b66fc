"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from gpusa_kernels import cache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Arguments are finite, so the hot loops may assume it; that is what lets min and max vectorise.
_HOT = {**_OPTIONS, "_nrt": False, "fastmath": {"nnan", "ninf", "nsz"}}


def _cached(function: F, options: dict[str, Any]) -> F:
    """The setting is put back, since other libraries in the process have caches of their own."""
    theirs = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{cache.__name__}.Locator"
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = theirs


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


# Loops over unsigned bounds skip the check for negative indices, and so vectorise.
unsigned: Callable[[Any], int] = cast(Any, np.uint32)
signed: Callable[[Any], int] = cast(Any, np.int64)
narrow: Callable[[Any], int] = cast(Any, np.int32)  # twice as many fit in a vector
