"""Plan quality at fixed budgets on the cpu backend, and what else a call promises."""

import subprocess
import sys
from statistics import median

from common import MODEL, arguments, known_queues, timed

import gpusa
from gpusa import baselines
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

# (most requests, budget in ms, share of the best known G to reach)
TARGETS = (
    (10, 2, 0.9999),
    (64, 5, 0.965),
    (256, 10, 0.97),
    (1024, 20, 0.975),
    (4096, 20, 0.95),
    (4096, 100, 0.98),
    (4096, 1000, 0.995),
)
MEMORY = """
import gpusa.annealer
from gpusa.search import synthetic
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
before, model = peak(), gpusa.LatencyModel.preset("qwen2.5-7b-2xv100")
for count in (4096, 65536, 131072):
    gpusa.schedule(synthetic.queue(count, 32), model, 32, budget_ms=500)
    print(f"peak memory beyond the imports, {count:,} requests: {peak() - before:.0f} MiB")
"""


def medians(queue, max_batch, budget_ms, seeds=9, backend="cpu"):
    """(G, ms taken) of warm calls."""
    runs = [
        timed(
            gpusa.schedule, queue, MODEL, max_batch, budget_ms=budget_ms, seed=seed, backend=backend
        )
        for seed in range(seeds)
    ]
    return median(plan.g for plan, _ in runs), median(ms for _, ms in runs)


def shares(queues):
    rows = []
    for name, queue, max_batch, best in queues:
        size = min(most for most, _, _ in TARGETS if most >= len(queue))
        medians(queue, max_batch, 5)
        rivals = [
            f"{rule(queue, MODEL, max_batch).g / best:.3f}"
            for rule in (baselines.fcfs, baselines.sjf)
        ]
        for _, budget, target in (row for row in TARGETS if row[0] == size):
            g, took = medians(queue, max_batch, budget)
            kept = g / best >= target and took <= budget + max(1, budget / 10)
            rows.append(
                (
                    name,
                    budget,
                    f"{took:.2f}",
                    f"{g / best:.4f}",
                    target,
                    *rivals,
                    "yes" if kept else "NO",
                )
            )
    print_table(
        ("queue", "budget (ms)", "took (ms)", "share", "target", "FCFS", "shortest first", "kept"),
        rows,
    )


def largest():
    for max_batch in (1, 32):
        queue = synthetic.queue(65_536, max_batch)
        g, took = medians(queue, max_batch, 1000, 3)
        ratio = g / baselines.sjf(queue, MODEL, max_batch).g
        print(f"65,536 generated, max_batch {max_batch}: {ratio:.3f} of sjf's G in {took:.0f} ms")


if __name__ == "__main__":
    queues = known_queues(arguments(__doc__, "queues").queues)
    shares(queues)
    largest()
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", MEMORY], check=True)
