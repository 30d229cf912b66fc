"""Choosing where the kernels run."""

import importlib
import importlib.util
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from gpusa_kernels.problem import Problem, energy
from torch import Tensor

from gpusa.checks import Array
from gpusa.plan import widest

NAMES = ("auto", "triton", "cpu", "torch")
_MODULES = {"triton": "triton", "cpu": "cpu", "torch": "reference"}
_CPU = torch.device("cpu")
UNTIMED_PROGRAMS = 256  # on any GPU, so that a count of moves gives the same plan on all
EMULATED_PROGRAMS = 4


class Backend(NamedTuple):
    name: str
    device: torch.device

    @property
    def kernels(self) -> Any:
        """A module with the operations of `gpusa_kernels.reference`."""
        return _module(_MODULES[self.name])

    @property
    def windows(self) -> Any:
        """A module with `split` and `join`, as in `gpusa_kernels.windows`."""
        return _module("cpu" if self.name == "cpu" else "windows")

    def has_pairs(self, max_batch: int) -> bool:
        """A Triton program holds a pair of batches in its registers."""
        return self.name != "triton" or max_batch <= self.kernels.PAIR_WIDTHS[-1]

    def send(self, problem: Problem) -> Problem:
        if self.name == "cpu":
            return problem
        jobs, terms = (
            t.to(self.device, widest(self.device), non_blocking=True) for t in problem[:2]
        )
        return Problem(jobs, terms, problem.weight)

    def spread(self, few: Array, count: int) -> Tensor:
        """[P, count, ...] on the device, from copies of `few` [P, S, ...] in turn."""
        if self.name == "cpu":
            return torch.from_numpy(few.take(np.arange(count) % few.shape[1], 1))
        dtype = widest(self.device) if few.dtype.kind == "f" else None
        sent = torch.from_numpy(few).to(self.device, dtype, non_blocking=True)
        return sent[:, torch.arange(count, device=self.device) % few.shape[1]]

    def fetch(self, plans: Tensor) -> Array:
        """This waits for the device."""
        fetched = np.ascontiguousarray(plans.cpu().numpy())
        if self.name == "triton":
            self.kernels.launches.finished(self.device)
        return fetched

    def wait(self) -> None:
        """For all that has been queued."""
        self.fetch(torch.empty(1, device=self.device))

    def energies(self, problem: Problem, plans: Tensor) -> Tensor:
        met, total = self.kernels.score(problem, plans)
        return energy(met, total, problem.weight)

    def fittest(self, problem: Problem, plans: Tensor, keep: int) -> Tensor:
        """The best of `plans` [P, C, N], chosen on the device."""
        places = self.energies(problem, plans).topk(min(keep, plans.shape[1]), largest=False)
        return plans.take_along_dim(places.indices[..., None], 1)

    def programs(self, width: int, timed: bool) -> int:
        """Chains of this many jobs that the device runs at once."""
        if self.device.type != "cuda":
            return EMULATED_PROGRAMS
        if not timed or self.name != "triton":
            return UNTIMED_PROGRAMS
        each = next(n for block, n in self.kernels.stepping.RESIDENT.items() if block >= width)
        return each * self.kernels.launches.processors(self.device)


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
