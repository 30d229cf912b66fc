"""Check each backend against the reference, and time a GPU beside the CPU.

Each part runs in a process of its own, so that one that crashes or hangs spoils no other.
"""

import argparse
import importlib
import multiprocessing
import platform
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from statistics import median
from typing import Any, NamedTuple

import torch
from gpusa_kernels import cache
from gpusa_kernels.threads import CORES

from gpusa import baselines
from gpusa.annealer import Annealer, schedule
from gpusa.cli.shell import print_json, print_table, say
from gpusa.engine import Engine
from gpusa.latency import DEFAULT_PRESET
from gpusa.search import backends, synthetic, verify, warming
from gpusa.search.backends import Backend

SECONDS = 450.0  # for all of it; what has not begun by then is reported as not run
PART_SECONDS = 180.0
COUNT, MAX_BATCH = 1024, 16  # of the queue on which the kernels are timed
BUDGETS = (256, 8, 10), (4096, 32, 20), (4096, 32, 200)  # (requests, max_batch, ms)
BACKLOG = 2048, 500  # (requests, ms), for a continuous engine
CPU_CHAINS, GPU_CHAINS = (CORES,), (16, 256, 1024)


class Part(NamedTuple):
    name: str
    work: Callable[[], Any]


def run(options: argparse.Namespace) -> int:
    deadline = time.monotonic() + SECONDS
    gpu = options.device or ("cuda" if torch.cuda.is_available() else None)
    checked = [backends.CPU, *([Backend("torch", backends.find_device(gpu))] if gpu else [])]
    if backends.has_triton() and (backends.interpreting() or (gpu or "").startswith("cuda")):
        checked.append(Backend("triton", backends.find_device(gpu or "cpu")))
    else:
        say("triton: not checked; it needs a GPU (or TRITON_INTERPRET=1) and the triton package")

    # The checks compile the kernels, so they run side by side. The timings need the machine alone.
    parts = [Part("cpu: a first search", _first_search), *(p for b in checked for p in _checks(b))]
    with ThreadPoolExecutor(CORES) as pool:
        verdicts = list(pool.map(partial(_alone, deadline=deadline), parts))
    checks = [{"check": p.name, "result": v or "ok"} for p, v in zip(parts, verdicts, strict=True)]
    timings = []
    for backend in checked:
        if backend.name == "cpu" or backend.device.type == "cuda":
            for chains in (
                CPU_CHAINS
                if backend.name == "cpu"
                else GPU_CHAINS[: 1 if backend.name == "torch" else None]
            ):
                name = f"{backend.name}, {chains} chains"
                figures = _alone(Part(name, partial(_timings, backend, chains)), deadline)
                if isinstance(figures, str):
                    checks.append({"check": f"timing {name}", "result": figures})
                else:
                    timings.append({"backend": backend.name, "chains": chains, **figures})
    report = {"machine": _machine(gpu), "checks": checks, "timings": timings}
    print_json(report) if options.json else _print(report)
    return int(any(check["result"] != "ok" for check in checks))


def _checks(backend: Backend) -> list[Part]:
    chains = 2 if backend.name == "triton" and backends.interpreting() else 8
    cases = {
        name: [partial(verify.disagreement, backend, name, *size, chains) for size in sizes]
        for name, sizes in verify.CASES.items()
    }
    if backend.name == "triton" and backend.device.type == "cuda":  # each width is compiled apart
        return [
            Part(f"triton: {name}, {case.args[2]} requests", case)
            for name in cases
            for case in cases[name]
        ]
    return [Part(f"{backend.name}: {name}", partial(_first_fault, cases[name])) for name in cases]


def _first_fault(checks: Sequence[Callable[[], str | None]]) -> str | None:
    return next(filter(None, (check() for check in checks)), None)


def _first_search() -> None:
    warming.prepare_batches(backends.CPU, MAX_BATCH)
    warming.prepare_orders(backends.CPU)


def _timings(backend: Backend, chains: int) -> dict[str, float]:
    names = (
        "G evaluations/s",
        "single moves/s",
        "rounds of pairs/s",
        "orders scored/s",
        "order moves/s",
    )
    rates = (verify.rate(backend, name, COUNT, MAX_BATCH, chains) for name in verify.CASES)
    figures = dict(zip(names, rates, strict=False))
    how: dict[str, Any] = {"backend": backend.name, "device": backend.device, "chains": chains}
    for count, max_batch, ms in BUDGETS:
        given = synthetic.queue(count, max_batch), DEFAULT_PRESET, max_batch
        g = median(schedule(*given, budget_ms=ms, seed=seed, **how).g for seed in range(5))
        figures[f"G, {count}/{max_batch} in {ms} ms"] = g / baselines.sjf(*given).g
    backlog = synthetic.backlog(BACKLOG[0])
    annealer = Annealer("llama-70b-4xh100", engine=Engine(256, 8192), **how)
    g = annealer.schedule(backlog, budget_ms=BACKLOG[1]).g
    figures["G, backlog of {} in {} ms".format(*BACKLOG)] = (
        g / annealer.baselines(backlog)["prefix"].g
    )
    return figures


def _alone(part: Part, deadline: float) -> Any:
    """Its result, or a sentence that says why there is none."""
    began, context = time.monotonic(), multiprocessing.get_context("spawn")
    if (seconds := min(PART_SECONDS, deadline - began)) <= 0:
        return "not run: the time was up"
    results, sender = context.Pipe(duplex=False)
    process = context.Process(target=_report_to, args=(sender, part.work), daemon=True)
    process.start()
    sender.close()
    try:
        result = results.recv() if results.poll(seconds) else f"no result in {seconds:.0f} s"
    except EOFError:
        process.join(5)
        result = f"its process ended with status {process.exitcode}"
    process.kill()
    process.join()
    outcome = result if isinstance(result, str) else "ok"
    say(f"{part.name}: {outcome} ({time.monotonic() - began:.0f} s)")
    return result


def _report_to(sender: Connection, work: Callable[[], Any]) -> None:
    try:
        result = work()
    except Exception as error:
        result = f"{type(error).__name__}: {error}"[:500]
    cache.close()
    sender.send(result)


def _machine(gpu: str | None) -> dict[str, str]:
    packages = "torch", "numba", *(["triton"] if backends.has_triton() else [])
    cuda = gpu and gpu.startswith("cuda")
    return {name: str(importlib.import_module(name).__version__) for name in packages} | {
        "python": platform.python_version(),
        "kernels": cache.key(),
        "cpu": f"{platform.machine()}, {CORES} threads",
        "gpu": torch.cuda.get_device_name(gpu) if cuda else gpu or "none",
    }


def _print(report: dict[str, Any]) -> None:
    print("# gpusa selftest\n")
    print("; ".join(f"{name} {value}" for name, value in report["machine"].items()), "\n")
    print_table(("check", "result"), (row.values() for row in report["checks"]), left="result")
    if timings := report["timings"]:
        print(f"Speeds are over all chains, on {COUNT:,} requests in batches of {MAX_BATCH}.")
        print("G is over shortest first's, or for the backlog over that of sorting by prefix.\n")
        cells = ([_figure(value) for value in row.values()] for row in timings)
        print_table(list(timings[0]), cells)


def _figure(value: Any) -> str:
    return f"{value:,.{3 if value < 100 else 0}f}" if isinstance(value, float) else str(value)
