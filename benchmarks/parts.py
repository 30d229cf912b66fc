"""What each part of the search earns at equal time, on generated queues."""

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


if __name__ == "__main__":
    device = arguments(__doc__, device="cpu").device
    header = ["", *(f"{n}/{b}, {ms} ms" for n, b, ms in CASES)]
    columns = [column(n, b, VARIANTS.values(), budget_ms=ms, device=device) for n, b, ms in CASES]
    print_table(header, zip(VARIANTS, *columns, strict=True))

    print(
        "At equal steps (20,000 on each of 64 chains), as on a device that runs them side by side"
    )
    many = {"independent": Settings(64, 1), "tempering": Settings(64, 4)}
    sizes = sorted({case[:2] for case in CASES})
    columns = [column(*size, many.values(), steps=20_000, device=device) for size in sizes]
    print_table(["", *(f"{n}/{b}" for n, b in sizes)], zip(many, *columns, strict=True))
