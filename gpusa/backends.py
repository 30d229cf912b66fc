"""Choosing where the kernels run."""

import importlib
import importlib.util
import os
from functools import cache
from typing import Any, NamedTuple

import torch
from gpusa_kernels.engine import Candidates, Futures
from gpusa_kernels.problem import Problem
from torch import Tensor

NAMES = ("auto", "triton", "cpu", "torch")
_MODULES = {"triton": "triton", "cpu": "cpu", "torch": "reference"}
_CPU = torch.device("cpu")

# Below this many requests `auto` stays on the CPU even if a GPU is named, expecting launches and
# copies to cost more than the whole search. An estimate: `gpusa tune` measures both.
SMALL_QUEUE = 128


class Backend(NamedTuple):
    name: str
    device: torch.device

    @property
    def kernels(self) -> Any:
        """A module with `score`, `evaluate`, `anneal` and `rollout`, like the reference."""
        return _module(_MODULES[self.name])

    @property
    def windows(self) -> Any:
        """A module with `split` and `join`, as in `gpusa_kernels.windows`."""
        return _module("cpu" if self.name == "cpu" else "windows")

    def send(self, problem: Problem) -> Problem:
        if self.device.type == "cpu":
            return problem
        jobs, terms = (tensor.to(self.device, widest(self.device)) for tensor in problem[:2])
        return Problem(jobs, terms, problem.weight)

    def rollout(self, futures: Futures, candidates: Candidates) -> Tensor:
        """From tensors on the CPU to a result on the CPU."""
        if self.device.type != "cpu":
            requests, outputs, *plans = (t.to(self.device) for t in (*futures[:2], *candidates))
            futures, candidates = Futures(requests, outputs, futures.engine), Candidates(*plans)
        return self.kernels.rollout(futures, candidates).cpu()


CPU = Backend("cpu", _CPU)


@cache
def _module(name: str) -> Any:
    return importlib.import_module(f"gpusa_kernels.{name}")


@cache
def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def find_device(device: torch.device | str) -> torch.device:
    try:
        return torch.zeros(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"device {str(device)!r} is not available: {cause}") from None


def choose(name: str, device: torch.device | None, home: torch.device, size: int) -> Backend:
    """`device` is what the caller asked for, and `home` is where their tensors are."""
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")
    where = device or home
    if name == "auto":
        name = "triton" if where.type == "cuda" and size >= SMALL_QUEUE and has_triton() else "cpu"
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
