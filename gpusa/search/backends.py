"""Choosing where the kernels run. A device sets how many chains there are, and nothing else."""

import importlib
import importlib.util
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from gpusa_kernels.batches.problem import JOBS_A_MOVE
from gpusa_kernels.parameters import PARAMETERS
from gpusa_kernels.threads import CORES
from torch import Tensor

from gpusa.checks import Array
from gpusa.plan import widest
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort

NAMES = ("auto", "triton", "cpu", "torch")
_MODULES = {"triton": "triton", "cpu": "cpu", "torch": "reference"}
_CPU = torch.device("cpu")
ROUND_SECONDS = 2e-4  # a guess at the host's time to launch one round on a device
GPU_CHAINS, GPU_REQUESTS = 256, 1 << 21  # at most, in one population


class Backend(NamedTuple):
    name: str
    device: torch.device

    def kernels(self, problem: str) -> Any:
        """This backend's module in the package `gpusa_kernels.<problem>`."""
        return _module(f"{problem}.{_MODULES[self.name]}")

    def send(self, values: Array | Tensor) -> Tensor:
        tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
        if self.device == _CPU:
            return tensor
        return tensor.to(self.device, widest(self.device) if tensor.is_floating_point() else None)

    def chains(self, size: int, effort: Effort) -> int:
        """For plans of `size` requests. A count of moves gets the same on every machine."""
        if self.device != _CPU:
            return max(min(GPU_CHAINS, GPU_REQUESTS // max(size, 1)), 1)
        if not effort.deadline:
            return PARAMETERS.rungs
        settled = effort.moves_each(CPU_MOVES_A_SECOND) / (PARAMETERS.settled_moves * size**1.5 + 1)
        return CORES * int(min(max(settled, 1), PARAMETERS.most_chains_a_core))

    def moves_a_second(self, size: int, chains: int) -> float:
        """Of each chain. Beyond the CPU's these are guesses, which the first sweep corrects."""
        if self.name == "cpu":
            return CPU_MOVES_A_SECOND / -(-chains // CORES)
        return 1e8 / max(size, 256) if self.name == "triton" else 2e3

    def round_moves(self, size: int) -> float:
        """The single moves that take as long as one round over a whole plan."""
        if self.name == "cpu":
            return size / JOBS_A_MOVE
        return max(self.moves_a_second(size, 1) * ROUND_SECONDS, 3.0)


CPU = Backend("cpu", _CPU)


@cache
def _module(name: str) -> Any:
    return importlib.import_module(f"gpusa_kernels.{name}")


@cache
def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def find_device(device: torch.device | str) -> torch.device:
    try:
        return torch.zeros(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"device {str(device)!r} is not available: {cause}") from None


def choose(name: str, device: torch.device | None, home: torch.device = _CPU) -> Backend:
    """`device` is what the caller asked for, and `home` is where their tensors are."""
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")
    where = device or home
    if name == "auto":
        name = "triton" if where.type == "cuda" and has_triton() else "cpu"
    if name == "cpu":
        return CPU
    if name == "triton":
        if not has_triton():
            raise ValueError("the triton backend needs the triton package, which is for Linux")
        if device is None and home.type == "cpu" and torch.cuda.is_available():
            where = find_device("cuda")
        if where.type != "cuda" and not interpreting():
            raise ValueError(
                "the triton backend needs a GPU, or TRITON_INTERPRET=1 to emulate one slowly"
            )
    return Backend(name, where)
