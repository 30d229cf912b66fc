"""What it earns that the cores share one long plan, and do not take one each."""

import time
from statistics import fmean, median
from unittest import mock

import torch
from common import MODEL
from gpusa_kernels import cpu
from gpusa_kernels.problem import Sweep

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import synthetic, verify

CASES = (2048, 8, 20), (4096, 32, 5), (4096, 32, 20), (16_384, 32, 100)  # N, max_batch, ms
TRIES = range(24)


def gain(measure):
    """With a crew, over without."""
    with mock.patch.object(cpu, "CREW_JOBS", 10**9):
        alone = measure()
    return measure() / alone


def column(count, max_batch, budget_ms):
    problem, seats = verify.sample_seats(count, max_batch, 1)

    def rounds():
        sweep = Sweep(0, time.monotonic() + 0.05, 1.0, 0.0, 0)
        return cpu.repartition(problem, seats, torch.ones(1, 1).double(), sweep)[2]

    def g_gain(seed):
        queue = synthetic.queue(count, max_batch, seed)
        return gain(lambda: gpusa.schedule(queue, MODEL, max_batch, budget_ms=budget_ms).g)

    g = fmean(map(g_gain, TRIES))
    return f"{median(gain(rounds) for _ in TRIES):.2f}", f"{g:.4f}"


if __name__ == "__main__":
    header = "with a crew, over without", *(f"{n}/{b}, {ms} ms" for n, b, ms in CASES)
    columns = (column(*case) for case in CASES)
    print_table(header, zip(("rounds of a chain", "G"), *columns, strict=True))
