"""What a queue between small and large earns by both searches, over the one for its size."""

from statistics import fmean

from common import MODEL, arguments

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import backends, synthetic

SIZES = (96, 4), (128, 16), (256, 32), (256, 64), (512, 128), (640, 64), (768, 128)
BUDGETS_MS, QUEUES = (3, 20, 100), 24


def gain(count, max_batch, budget_ms, seed):
    queue = synthetic.queue(count, max_batch, seed)
    search = queue, max_batch, backends.CPU, budget_ms / 1000, 0
    one, both = (gpusa.Annealer(MODEL, max_batch)._search(*search, k).g for k in (False, True))
    return both / one


def cell(size, budget_ms):
    return f"{fmean(gain(*size, budget_ms, seed) for seed in range(QUEUES)):.3f}"


if __name__ == "__main__":
    arguments(__doc__)
    gpusa.schedule(synthetic.queue(2, 1), MODEL, 1, backend="cpu")
    print_table(
        ["budget", *(f"{n}/{b}" for n, b in SIZES)],
        ([f"{ms} ms", *(cell(size, ms) for size in SIZES)] for ms in BUDGETS_MS),
    )
