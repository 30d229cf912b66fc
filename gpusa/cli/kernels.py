"""Getting the kernels ready for a command, and saying why if that takes a while."""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core import event

from gpusa.cli.shell import say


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
