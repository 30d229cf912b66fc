"""Orders for a continuous engine: G beside the plain sorts', time and memory, up to 100,000."""

import resource

from common import timed

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

CASES = (2000, 1000), (20_000, 1000), (100_000, 9000)  # (requests, ms)


def row(count, budget_ms):
    queue = synthetic.backlog(count, due_ms=150)
    annealer = gpusa.Annealer("llama-70b-4xh100", engine=gpusa.Engine(256, 8192))
    annealer.prepare(queue)
    plan, ms = timed(annealer.schedule, queue, budget_ms=budget_ms)
    sorts = annealer.baselines(queue)
    start = gpusa.schedule(queue, "llama-70b-4xh100", engine=gpusa.Engine(256, 8192), steps=0)
    others = start, max(sorts.values(), key=lambda other: other.g), sorts["fcfs"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{count:,}",
        f"{ms:.0f}",
        *(f"{plan.g / other.g:.2f}" for other in others),
        f"{peak:.0f}",
    )


if __name__ == "__main__":
    header = "requests", "ms", "G over its start's", "best sort's", "FCFS's", "process (MiB)"
    print_table(header, [row(*case) for case in CASES])
