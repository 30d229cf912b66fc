"""What a queue earns by both kinds of search, over the one for its size."""

from statistics import fmean

from common import MODEL, arguments

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import backends, synthetic

SIZES = (64, 8), (96, 4), (128, 16), (256, 64), (640, 64), (768, 128), (1024, 16), (4096, 32)
OVERLOADS, BUDGETS_MS, QUEUES = (1, 20), (3, 20, 100), 24


def gain(count, max_batch, overload, budget_ms, seed):
    queue = synthetic.queue(count, max_batch, seed, overload=overload)
    search = queue, max_batch, backends.CPU, budget_ms / 1000, 0
    one, both = (gpusa.Annealer(MODEL, max_batch)._search(*search, k).g for k in (False, True))
    return both / one


def cell(size, overload, budget_ms):
    return f"{fmean(gain(*size, overload, budget_ms, seed) for seed in range(QUEUES)):.3f}"


if __name__ == "__main__":
    arguments(__doc__)
    gpusa.schedule(synthetic.queue(2, 1), MODEL, 1, backend="cpu")
    print_table(
        ["overload", "budget", *(f"{n}/{b}" for n, b in SIZES)],
        (
            [str(k), f"{ms} ms", *(cell(size, k, ms) for size in SIZES)]
            for k in OVERLOADS
            for ms in BUDGETS_MS
        ),
    )
