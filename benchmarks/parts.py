"""What each part of the search earns at equal time, on generated queues."""

from statistics import fmean

import numpy as np
from common import MODEL, arguments

import gpusa
from gpusa import Settings
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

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
    """Each round, a tenth of the queue is replaced. The cold search has five times as long."""
    pool, ratios = synthetic.queue(2 * count, max_batch)._columns, []
    pool = pool._replace(slo_e2e_ms=pool.slo_e2e_ms / 2, slo_ttft_ms=pool.slo_ttft_ms / 2)
    annealer, ids = gpusa.Annealer(MODEL, max_batch, device=device), np.arange(count)
    rng = np.random.default_rng(0)
    for turn in range(16):
        queue = gpusa.Queue(**pool.take(ids % (2 * count))._asdict(), ids=ids)
        warm = annealer.schedule(queue, budget_ms=budget_ms * (5 if turn == 0 else 1))
        cold = gpusa.schedule(queue, MODEL, max_batch, budget_ms=5 * budget_ms, device=device)
        ratios.append(warm.g / cold.g)
        ids[rng.choice(count, count // 10, replace=False)] = ids.max() + 1 + np.arange(count // 10)
    return f"{fmean(ratios[1:]):.4f}"


if __name__ == "__main__":
    device = arguments(__doc__, device="cpu").device
    header = ["", *(f"{n}/{b}, {ms} ms" for n, b, ms in CASES)]
    columns = [column(n, b, VARIANTS.values(), budget_ms=ms, device=device) for n, b, ms in CASES]
    print_table(header, zip(VARIANTS, *columns, strict=True))

    budgets, sizes = (4, 20), ((64, 8), (256, 8), (1024, 16), (4096, 32))
    print("G with a warm start over G with a cold one that has five times as long")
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
