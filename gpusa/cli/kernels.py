"""Getting the kernels ready for a command, and saying why if that takes a while."""

import contextlib
import gc
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch
from numba.core import event

from gpusa.annealer import ready
from gpusa.cli import head_start
from gpusa.cli.shell import say
from gpusa.search import backends, warming
from gpusa.search.costs import Sizes


def load(
    name: str,
    device: str | None,
    count: int,
    several: bool = False,
    max_batch: int | None = None,
    seconds: float | None = None,
) -> backends.Backend:
    """The backend for `count` requests. With `max_batch`, it is ready for one such queue only,
    and with `seconds` too, only for that budget and the default settings."""
    where, home = None if device is None else backends.find_device(device), torch.device("cpu")
    on_cpu = backends.choose(name, where, home) == backends.CPU
    sizes = Sizes(1, count, max_batch) if max_batch and on_cpu and not several else None
    with compiling():
        if on_cpu or name == "auto":  # which races a GPU against the CPU
            _share(warming.parts(sizes, seconds))
        if sizes is None:
            return ready(name, where, home, count, max_batch or 1, several)
        warming.run(warming.parts(sizes, seconds), backends.CPU)
        return backends.CPU


def _share(parts: list[warming.Part]) -> None:
    """Compile on more cores. Only a fork starts without importing torch again."""
    first = head_start.begin(warming.ends_in_pairs(parts))
    if first and threading.active_count() == 1:
        turns, writer = os.pipe()
        os.write(writer, bytes(range(len(parts) - 1)))  # the last is what `first` has begun on
        os.close(writer)

        def work() -> None:
            while turn := os.read(turns, 1):
                parts[turn[0]](backends.CPU)

        gc.freeze()  # or the collector, in passing, copies all that the two processes share
        helper = head_start.fork(work)
        work()
        helper.join()
        os.close(turns)
    head_start.finish()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Names each module of kernels as Numba begins on it."""
    with event.install_listener("numba:compile", _Compiling()):
        yield


class _Compiling(event.Listener):
    def __init__(self) -> None:
        self._depth, self._modules = 0, set[str]()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__.rpartition(".")[2]
        if not self._depth and module not in self._modules:
            first = "" if self._modules else "the kernels, once; they are cached for later runs: "
            say(f"compiling {first}{module}")
            self._modules.add(module)
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
