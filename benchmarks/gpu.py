"""Plan quality for a budget on a GPU, beside the CPU of the same machine."""

from common import MODEL, Known, arguments, known_queues
from quality import medians

from gpusa import baselines
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

BUDGETS_MS = 5, 20, 100
GENERATED = (16_384, 32), (65_536, 32)


def generated(count, max_batch):
    """No best plan is known, so G is over shortest first's."""
    queue = synthetic.queue(count, max_batch)
    return Known(f"{count}/{max_batch}", queue, max_batch, baselines.sjf(queue, MODEL, max_batch).g)


def cell(known, budget_ms, backend):
    g, took = medians(known.queue, known.max_batch, budget_ms, backend=backend)
    return f"{g / known.best_g:.3f} ({took:.1f})"


if __name__ == "__main__":
    options = arguments(__doc__, "queues", backends="triton,cpu")
    queues = [known for known in known_queues(options.queues) if len(known.queue) >= 64]
    queues += [generated(*size) for size in GENERATED]
    print("Share of the best known G, or for generated queues of shortest first's (ms taken)")
    print_table(
        ("queue", "backend", *(f"{ms} ms" for ms in BUDGETS_MS)),
        [
            (known.name, backend, *(cell(known, ms, backend) for ms in BUDGETS_MS))
            for known in queues
            for backend in options.backends.split(",")
        ],
    )
