"""Check each backend against the reference, and time a GPU beside the CPU."""

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

import torch
from gpusa_kernels.cpu.threads import CORES
from gpusa_kernels.problem import Problem, Sweep
from torch import Tensor

from gpusa.cli import kernels
from gpusa.cli.shell import print_json, print_table, say
from gpusa.search import backends, crossover, verify
from gpusa.search.backends import Backend

COUNT, MAX_BATCH, SECONDS = 256, 8, 0.2
# (requests, max_batch, chains)
MOVES = (64, 8, 16), (64, 8, 1024), (1024, 16, 16), (1024, 16, 256)
PAIRS = (1024, 16, 2), (1024, 16, 128), (4096, 32, 2), (4096, 32, 128)


def run(options: argparse.Namespace) -> int:
    gpu = options.device or ("cuda" if torch.cuda.is_available() else None)
    pairs = [("torch", "cpu"), ("cpu", "cpu"), *([("torch", gpu)] if gpu else [])]
    if backends.has_triton() and (backends.interpreting() or (gpu or "").startswith("cuda")):
        pairs.append(("triton", gpu or "cpu"))
    else:
        say("triton: not checked; it needs a GPU (or TRITON_INTERPRET=1) and the triton package")
    results = [_check(name, device) for name, device in pairs]
    compared = [
        backends.CPU,
        *([backends.choose("auto", backends.find_device(gpu))] if gpu else []),
    ]
    compared = list(dict.fromkeys(compared))
    report: dict[str, Any] = {
        "machine": _machine(gpu),
        "backends": results,
        "timings": list(_timings(compared)),
    }
    report["gpu_over_cpu"] = crossover.ratios(compared[-1]) if len(compared) > 1 else {}
    print_json(report) if options.json else _print(report, compared)
    return int(any(result["check"] not in ("ok", "reference") for result in results))


def _machine(gpu: str | None) -> dict[str, str]:
    packages = "gpusa", "torch", "numba", *(["triton"] if backends.has_triton() else [])
    cuda = gpu and gpu.startswith("cuda")
    return {name: metadata.version(name) for name in packages} | {
        "python": platform.python_version(),
        "cpu": f"{platform.machine()}, {CORES} threads",
        "gpu": torch.cuda.get_device_name(gpu) if cuda else gpu or "none",
    }


def _timings(compared: list[Backend]) -> Iterator[dict[str, Any]]:
    cases = {
        **{f"moves/s, {n:,} requests, {c} chains": partial(_moves, n, b, c) for n, b, c in MOVES},
        **{f"pairs/s, {n:,} requests, {c} chains": partial(_pairs, n, b, c) for n, b, c in PAIRS},
    }
    for name, measure in cases.items():
        say(f"timing {name}")
        yield {"case": name} | {backend.name: measure(backend) for backend in compared}


def _print(report: dict[str, Any], compared: list[Backend]) -> None:
    print("; ".join(f"{name} {value}" for name, value in report["machine"].items()), "\n")
    speeds, names = ("evaluations_per_s", "moves_per_s"), [backend.name for backend in compared]
    print_table(
        ("backend", "device", "check", f"G evaluations/s (N={COUNT})", "moves/s"),
        (
            (r["backend"], r["device"], r["check"], *(f"{r[s]:,.0f}" for s in speeds))
            for r in report["backends"]
        ),
    )
    rows = ((row["case"], *(f"{row[name]:,.0f}" for name in names)) for row in report["timings"])
    print_table(("", *names), rows)
    if ratios := report["gpu_over_cpu"]:
        print_table(
            ("requests", f"G over the CPU's in {1000 * crossover.SECONDS:g} ms", "auto takes"),
            ((f"{n:,}", f"{x:.3f}", names[crossover.pays(ratios, n)]) for n, x in ratios.items()),
        )


def _check(name: str, device: str) -> dict[str, Any]:
    say(f"checking {name} on {device}")
    backend = kernels.load(name, device, COUNT)
    emulated = name == "triton" and backends.interpreting()
    if (name, device) == ("torch", "cpu"):
        verdict = "reference"
    else:
        verdict = (
            verify.disagreement(backend, *((1, 10) if emulated else ()))
            or verify.pair_disagreement(backend, *((1, 1) if emulated else ()))
            or verify.exchange_disagreement(backend, *((1, 1) if emulated else ()))
            or "ok"
        )
    chains = 1 if emulated else 64 if device == "cpu" else 2048
    return {
        "backend": name,
        "device": "interpreter" if emulated else device,
        "check": verdict,
        "evaluations_per_s": _evaluations(chains, backend),
        "moves_per_s": _moves(COUNT, MAX_BATCH, chains, backend),
    }


def _evaluations(chains: int, backend: Backend) -> float:
    problem, batch = verify.sample(COUNT, MAX_BATCH, chains)
    sent, (number, order) = backend.send(problem), batch[0].to(backend.device).long().sort(-1)
    return _rate(lambda: len(backend.kernels.evaluate(sent, order, number)[0].cpu()))


def _moves(count: int, max_batch: int, chains: int, backend: Backend) -> float:
    problem, batch = verify.sample(count, max_batch, chains)
    return _steps(backend.kernels.anneal, problem, batch, 0.05 / count, backend)


def _pairs(count: int, max_batch: int, chains: int, backend: Backend) -> float:
    problem, seats = verify.sample_seats(count, max_batch, chains)
    return seats.shape[2] / 2 * _steps(backend.kernels.repartition, problem, seats, 1.0, backend)


def _steps(kernel: Any, problem: Problem, plans: Tensor, heat: float, backend: Backend) -> float:
    """A second, over all chains."""
    sent, plans = backend.send(problem), plans.to(backend.device)
    heats = sent.jobs.new_full(plans.shape[:2], heat)

    def sweep() -> int:
        last, _, steps = kernel(
            sent, plans, heats, Sweep(0, time.monotonic() + SECONDS, 1.0, 1.0, 0)
        )
        backend.fetch(last[:, :1])
        return plans.shape[1] * steps

    return _rate(sweep)


def _rate(work: Callable[[], int]) -> float:
    work()
    began, done = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < 0.8 * SECONDS:
        done += work()
    return done / elapsed
