"""Plan quality for a budget on a GPU, beside the CPU of the same machine."""

from statistics import median

from common import MODEL, Known, arguments, known_queues, timed

import gpusa
from gpusa import baselines
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

BUDGETS_MS, SEEDS = (5, 20, 100), 5
GENERATED = (16_384, 32), (65_536, 32)


def generated(count, max_batch):
    """No best plan is known, so G is over shortest first's."""
    queue = synthetic.queue(count, max_batch)
    return Known(f"{count}/{max_batch}", queue, max_batch, baselines.sjf(queue, MODEL, max_batch).g)


def cell(known, budget_ms, backend):
    call = gpusa.schedule, known.queue, MODEL, known.max_batch
    runs = [timed(*call, budget_ms=budget_ms, seed=k, backend=backend) for k in range(SEEDS)]
    share = median(plan.g for plan, _ in runs) / known.best_g
    return f"{share:.3f} ({median(ms for _, ms in runs):.1f})"


if __name__ == "__main__":
    options = arguments(__doc__, "queues", backends="triton,cpu")
    queues = [known for known in known_queues(options.queues) if len(known.queue) >= 64]
    queues += [generated(*size) for size in GENERATED]
    print("Share of the best known G (ms taken)")
    print_table(
        ("queue", "backend", *(f"{ms} ms" for ms in BUDGETS_MS)),
        [
            (known.name, backend, *(cell(known, ms, backend) for ms in BUDGETS_MS))
            for known in queues
            for backend in options.backends.split(",")
        ],
    )
