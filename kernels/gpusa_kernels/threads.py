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
MOVES_A_THREAD = 2000  # less work than this is not worth waking a thread for


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(CORES - 1, 1), thread_name_prefix="gpusa")


os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(function: Callable[..., None], chains: int, moves: int, *arguments: Any) -> None:
    """Call `function(first, stride, *arguments)` on as many threads as are of use for `chains`,
    each of which takes as long as so many `moves`. The caller's thread is the first."""
    stride = max(min(chains, CORES, chains * moves // MOVES_A_THREAD), 1)
    futures = [_pool().submit(function, first, stride, *arguments) for first in range(1, stride)]
    function(0, stride, *arguments)
    for first, future in enumerate(futures, 1):
        # Never queue behind another caller's search.
        function(first, stride, *arguments) if future.cancel() else future.result()
