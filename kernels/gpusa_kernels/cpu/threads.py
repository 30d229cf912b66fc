"""Spread a compiled function over the cores.

Numba's own parallel loops are not safe in a server: one threading layer aborts on concurrent
calls and another after a fork. Plain threads on functions that release the GIL are.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba

CORES: int = numba.config.NUMBA_NUM_THREADS


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(CORES - 1, 1), thread_name_prefix="gpusa")


os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(function: Callable[..., int], lanes: int, *arguments: Any) -> int:
    """Sum `function(lane, lanes, *arguments)` over the lanes; the caller runs the first."""
    lanes = max(1, min(lanes, CORES))
    futures = [_pool().submit(function, lane, lanes, *arguments) for lane in range(1, lanes)]
    result = function(0, lanes, *arguments)
    for lane, future in enumerate(futures, 1):
        # Never queue behind another caller's search.
        result += function(lane, lanes, *arguments) if future.cancel() else future.result()
    return result
