"""What each part of the search earns at equal time, on generated queues."""

from statistics import fmean

import numpy as np
from common import MODEL, arguments

import gpusa
from gpusa import Settings, synthetic
from gpusa.cli.shell import print_table

CASES = (40, 4, 5), (64, 8, 50), (256, 8, 10), (256, 8, 100), (1024, 16, 100)  # N, max_batch, ms
VARIANTS = {
    "defaults": Settings(),
    "1 chain": Settings(1),
    "2 chains": Settings(2, 1),
    "8 chains": Settings(8, 1),
    "8 chains, tempering": Settings(8, 4),
    "32 chains": Settings(32, 1),
    "32 chains, tempering": Settings(32, 4),
}
QUEUES = range(24)


def column(count, max_batch, variants, **effort):
    """Each variant's G as a share of the best that any found, averaged over the queues."""
    queues = [synthetic.queue(count, max_batch, seed) for seed in QUEUES]
    g = np.array(
        [
            [gpusa.schedule(q, MODEL, max_batch, settings=s, **effort).g for s in variants]
            for q in queues
        ]
    )
    return [f"{share:.4f}" for share in (g / g.max(1, keepdims=True)).mean(0)]


def warm_over_cold(count, max_batch, budget_ms, device):
    """Each round, the first batch runs and as many requests arrive."""
    pool, ratios = synthetic.queue(count, max_batch)._columns, []
    annealer, ids = gpusa.Annealer(MODEL, max_batch, device=device), np.arange(count)
    for turn in range(40):
        queue = gpusa.Queue(**pool.take(ids % count)._asdict(), ids=ids)
        fresh = gpusa.Annealer(MODEL, max_batch, seed=turn, device=device)
        way = (-1) ** turn  # whichever goes second finds the processor's caches filled
        plans = [a.schedule(queue, budget_ms=budget_ms) for a in (annealer, fresh)[::way]]
        warm, cold = plans[::way]
        ratios.append(warm.g / cold.g)
        gone = warm.batches()[0]
        ids = np.append(np.delete(ids, gone), ids.max() + 1 + np.arange(len(gone)))
    return f"{fmean(ratios[10:]):.4f}"


if __name__ == "__main__":
    device = arguments(__doc__, device="cpu").device
    header = ["", *(f"{n}/{b}, {ms} ms" for n, b, ms in CASES)]
    columns = [column(n, b, VARIANTS.values(), budget_ms=ms, device=device) for n, b, ms in CASES]
    print_table(header, zip(VARIANTS, *columns, strict=True))

    budgets, sizes = (1, 5, 50), ((64, 8), (256, 8), (1024, 16), (4096, 32))
    print("G with a warm start over G with a cold one")
    print_table(
        ["", *(f"{n}/{b}" for n, b in sizes)],
        ([f"{ms} ms", *(warm_over_cold(*size, ms, device) for size in sizes)] for ms in budgets),
    )

    print(
        "At equal steps (20,000 on each of 64 chains), as on a device that runs them side by side"
    )
    many = {"independent": Settings(64, 1), "tempering": Settings(64, 4)}
    sizes = sorted({case[:2] for case in CASES})
    columns = [column(*size, many.values(), steps=20_000, device=device) for size in sizes]
    print_table(["", *(f"{n}/{b}" for n, b in sizes)], zip(many, *columns, strict=True))
