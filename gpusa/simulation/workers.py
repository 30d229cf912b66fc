"""Runs of one workload at many loads, on all cores. Much of a run holds the GIL, so each core gets
a process."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from gpusa_kernels.threads import CORES

from gpusa.simulation import workload
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.sessions import Sessions

Load = Callable[[float], list[workload.Arrival]] | Sessions  # the first is given a rate
Report = dict[str, Any]
T = TypeVar("T")

_load: Load  # of this worker


class Workers:
    def __init__(self, load: Load, most: int, uses_device: bool) -> None:
        """A fork has the kernels that are loaded already, but cannot use a GPU."""
        context = multiprocessing.get_context("spawn" if uses_device else "fork")
        self.load, self._pool = (
            load,
            ProcessPoolExecutor(min(most, CORES), context, _begin, (load,)),
        )
        self._pool.submit(int).result()  # forks now, before the caller starts any thread

    def play(self, policy: str, setup: Setup, level: float, repeats: int = 1) -> Report:
        """At this rate, or with this many sessions. Any thread may call it."""
        return self._pool.submit(_play, policy, setup, level, repeats).result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """For a function that mostly waits for `Workers`. An error does not wait for the rest."""
    pool = ThreadPoolExecutor(16)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False)


def _begin(load: Load) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    global _load
    _load = load
    torch.set_num_threads(1)  # its threads do not survive a fork
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _play(policy: str, setup: Setup, level: float, repeats: int) -> Report:
    if isinstance(_load, Sessions):
        return _load.measure(int(level), policy, setup)
    arrivals = workload.repeat(_load(level), repeats, level) if repeats > 1 else _load(level)
    return simulate(arrivals, policy, setup)
