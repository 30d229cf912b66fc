"""A warm start against cold searches, when a tenth of the queue changes in each round."""

import numpy as np
from common import MODEL, arguments

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

SIZES = (64, 8), (256, 8), (1024, 16), (4096, 32), (2048, 256)
BUDGETS_MS, ROUNDS, QUEUES = (4, 20), 16, 4
SPARE = 3  # queues' worth of requests to draw from


def replaced(plan, rng):
    """(the rows that leave, the time that passes)."""
    return rng.choice(len(plan.order), len(plan.order) // 10, replace=False), 0.0


def served(plan, rng):
    batches = plan.batches()
    rows = np.concatenate(batches[: round(len(batches) / 10)])
    return rows, float(plan.finish_ms[rows].max())


def rounds(count, max_batch, budget_ms, change, seed, backend):
    """For each round after the first: (warm G, cold G), over a cold G with five times as long."""
    pool = synthetic.queue(SPARE * count, max_batch, seed, overload=SPARE)._columns
    rng = np.random.default_rng(seed)
    annealer = gpusa.Annealer(MODEL, max_batch, backend=backend)
    ids, waited_ms = np.arange(count), np.zeros(count)
    for turn in range(ROUNDS):
        columns = pool.take(ids % (SPARE * count))._replace(waited_ms=waited_ms)
        queue = gpusa.Queue(**columns._asdict(), ids=ids)
        warm = annealer.schedule(queue, budget_ms=budget_ms * (1 if turn else 5))
        if turn:
            cold, longer = (
                gpusa.schedule(queue, MODEL, max_batch, budget_ms=k * budget_ms, backend=backend).g
                for k in (1, 5)
            )
            yield warm.g / longer, cold / longer
        rows, passed_ms = change(warm, rng)
        waited_ms = waited_ms + passed_ms
        ids[rows], waited_ms[rows] = ids.max() + 1 + np.arange(len(rows)), 0


def cell(size, budget_ms, change, backend):
    runs = [list(rounds(*size, budget_ms, change, seed, backend)) for seed in range(QUEUES)]
    return "{:.3f} / {:.3f}".format(*np.mean(runs, (0, 1)))


if __name__ == "__main__":
    backend = arguments(__doc__, backend="cpu").backend
    print("G of a warm search / of a cold one, over that of a cold one with five times as long")
    print_table(
        ["a tenth is", "budget", *(f"{n}/{b}" for n, b in SIZES)],
        (
            [change.__name__, f"{ms} ms", *(cell(size, ms, change, backend) for size in SIZES)]
            for change in (replaced, served)
            for ms in BUDGETS_MS
        ),
    )
