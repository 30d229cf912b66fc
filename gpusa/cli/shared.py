"""From the flags that several commands take to the library's arguments."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from gpusa_kernels.cpu import missing_on_disk
from gpusa_kernels.cpu.stepping import anneal_rows
from gpusa_kernels.cpu.threads import CORES
from numba.core import event

from gpusa import checks
from gpusa.annealer import ready
from gpusa.cli.shell import say
from gpusa.readers.text import read_text
from gpusa.search import backends, solve

if TYPE_CHECKING:
    from gpusa.online import Options

_COMPILE_CHAINS = """
import gc, os
gc.disable()
from gpusa.search import backends, solve
solve.prepare_chains(backends.CPU)
os._exit(0)
"""


def search_keywords(options: argparse.Namespace) -> dict[str, Any]:
    names = "budget_ms", "steps", "seed", "settings", "attainment_weight", "backend", "device"
    return {name: getattr(options, name) for name in names}


def online_options(options: argparse.Namespace) -> "Options":
    """The `--config`, overridden by the flags that were given."""
    from gpusa.online import Options  # slow to import, and `plan` has no use for it

    text = options.config or "{}"
    try:
        given = json.loads(text if text.lstrip().startswith("{") else read_text(text, 1 << 20))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"--config: not valid JSON: {error}") from None
    if isinstance(given, dict):
        flagged = {name: getattr(options, name, None) for name in Options.model_fields}
        given |= {name: value for name, value in flagged.items() if value is not None}
    return Options.parse(given)


def whole_numbers(flag: str, text: str, high: int) -> list[int]:
    """A list such as 1,4,16."""
    items = [item.strip() for item in text.split(",")]
    return [checks.whole(flag, int(item) if item.isdecimal() else item, 1, high) for item in items]


def check_writable(path: str, *inputs: str) -> None:
    """Refuse before the work is done, not after."""
    if any(os.path.realpath(path) == os.path.realpath(given) for given in inputs):
        raise ValueError(f"{path}: this file is an input, and would be overwritten")
    if os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK):
        raise ValueError(f"{path}: cannot write a file there")


def load_kernels(
    name: str, device: str | None, size: int, several: bool = False
) -> backends.Backend:
    """Get the backend ready, and say why if that takes a while."""
    where = None if device is None else backends.find_device(device)
    with compiling():
        if CORES > 1 and missing_on_disk(anneal_rows):  # half of the work, for a second core
            with subprocess.Popen(
                [sys.executable, "-c", _COMPILE_CHAINS], stderr=subprocess.DEVNULL
            ):
                solve.prepare_starts_and_pairs(backends.CPU)
        return ready(name, where, torch.device("cpu"), size, several)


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
