"""The data that the benchmarks read, and how they report."""

import argparse
import csv
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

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


def slowed(model, factor):
    return gpusa.LatencyModel(*factor * np.array((model.prefill, model.decode)))


def timed(function, *arguments, **keywords):
    """(result, milliseconds)."""
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, 1000 * (time.perf_counter() - began)


def paper_queue(folder, count, seed):
    """Half chat and half code in random order, with the paper's SLOs."""
    rng, rows = np.random.default_rng(seed), []
    for k in rng.permutation(count):
        name = ("chat", "code")[k % 2]
        trace = azure(folder)[name]
        row = rng.integers(len(trace.at_ms))
        rows.append((trace.input_len[row], trace.output_len[row], *workload.DEMO_SLOS[name]))
    inputs, outputs, e2e, ttft, tpot = np.array(rows).T
    return gpusa.Queue(inputs, outputs, slo_e2e_ms=e2e, slo_ttft_ms=ttft, slo_tpot_ms=tpot)


def in_parallel(function, tasks):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, tasks))
