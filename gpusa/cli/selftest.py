"""Check each available backend against the reference, and print its speed."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch
from gpusa_kernels.problem import Sweep

from gpusa.cli import options as flags
from gpusa.cli.shell import print_json, print_table, say
from gpusa.search import backends, verify
from gpusa.search.backends import Backend

COUNT, MAX_BATCH, SECONDS = 256, 8, 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="the GPU to check (default: cuda, if there is one)")
    flags.add_output(parser)


def run(options: argparse.Namespace) -> int:
    gpu = options.device or ("cuda" if torch.cuda.is_available() else None)
    pairs = [("torch", "cpu"), ("cpu", "cpu"), *([("torch", gpu)] if gpu else [])]
    if backends.has_triton() and (backends.interpreting() or (gpu or "").startswith("cuda")):
        pairs.append(("triton", gpu or "cpu"))
    else:
        say("triton: not checked; it needs a GPU (or TRITON_INTERPRET=1) and the triton package")
    results = [_check(name, device) for name, device in pairs]

    if options.json:
        print_json({"backends": results})
    else:
        speeds = "evaluations_per_s", "moves_per_s"
        print_table(
            ("backend", "device", "check", f"G evaluations/s (N={COUNT})", "moves/s"),
            (
                (r["backend"], r["device"], r["check"], *(f"{r[s]:,.0f}" for s in speeds))
                for r in results
            ),
        )
    return int(any(result["check"] not in ("ok", "reference") for result in results))


def _check(name: str, device: str) -> dict[str, Any]:
    say(f"checking {name} on {device}")
    backend = flags.load_kernels(name, device, COUNT)
    emulated = name == "triton" and backends.interpreting()
    if (name, device) == ("torch", "cpu"):
        verdict = "reference"
    else:
        verdict = (
            verify.disagreement(backend, *((1, 10) if emulated else ()))
            or verify.rollout_disagreement(backend, *((1, 1) if emulated else ()))
            or "ok"
        )
    evaluations, moves = measure(backend, 1 if emulated else 64 if device == "cpu" else 2048)
    return {
        "backend": name,
        "device": "interpreter" if emulated else device,
        "check": verdict,
        "evaluations_per_s": evaluations,
        "moves_per_s": moves,
    }


def measure(backend: Backend, chains: int) -> tuple[float, float]:
    """(whole plans scored, moves tried) a second, over all chains."""
    problem, batch = verify.sample(COUNT, MAX_BATCH, chains)
    problem, batch = backend.send(problem), batch.to(backend.device)
    number, order = batch[0].long().sort(-1)
    heat = problem.jobs.new_full((1, chains), 0.05 / COUNT)

    def evaluate() -> int:
        backend.kernels.evaluate(problem, order, number)[0].cpu()
        return chains

    def anneal() -> int:
        sweep = Sweep(0, time.monotonic() + SECONDS, 1.0, 1.0, 0)
        last, _, steps = backend.kernels.anneal(problem, batch, heat, sweep)
        last.cpu()
        return chains * steps

    return _rate(evaluate), _rate(anneal)


def _rate(work: Callable[[], int]) -> float:
    work()
    began, done = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < 0.8 * SECONDS:
        done += work()
    return done / elapsed
