"""The data that the benchmarks read, and how they report."""

import argparse
import csv
import statistics
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gpusa
from gpusa.readers.traces import read_trace
from gpusa.simulation import workload

MODEL = gpusa.LatencyModel.preset("qwen2.5-7b-2xv100")
geomean = statistics.geometric_mean


class Known(NamedTuple):
    name: str
    queue: gpusa.Queue
    max_batch: int
    best_g: float


def arguments(description, *folders, **flags):
    """Positional folders, and optional flags with their defaults."""
    parser = argparse.ArgumentParser(description=description)
    for name in folders:
        parser.add_argument(name, type=Path, help=f"the folder of {name}")
    for name, default in flags.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    return parser.parse_args()


def known_queues(folder):
    rows = csv.DictReader((folder / "known.csv").read_text().splitlines())
    return [
        Known(
            row["queue"].removesuffix(".csv"),
            gpusa.Queue.read(folder / row["queue"]),
            int(row["max_batch"]),
            float(row["g_best_known"]),
        )
        for row in rows
    ]


@cache
def azure(folder):
    """The chat and code traces, without requests over 2,048 tokens."""
    files = {"chat": "conv", "code": "code"}
    return {
        name: workload.within(read_trace(folder / f"AzureLLMInferenceTrace_{file}.csv"), 2048)
        for name, file in files.items()
    }


def azure_mix(folder, requests, rate, part=0):
    return workload.mix(azure(folder), workload.DEMO_SLOS, requests, rate, part * requests)


def timed(function, *arguments, **keywords):
    """(result, milliseconds)."""
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, 1000 * (time.perf_counter() - began)
