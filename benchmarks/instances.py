"""Several instances: the gain in simulation, and the assignment rules."""

import numpy as np
from common import MODEL, arguments, azure_mix, geomean, in_parallel, paper_queue, slowed

import gpusa
from gpusa.cli.shell import print_table
from gpusa.simulation.run import Setup, simulate

COUNTS, RATE, KV_TOKENS = (1, 2, 4, 16), 7, 200_000
RUNS = (
    ("fcfs", "round-robin"),
    ("fcfs", "least-loaded"),
    ("sjf", "round-robin"),
    ("anneal", "memory"),
    ("anneal", "work"),
)


def multiplied(arrivals, count):
    """The same load on each of `count` instances: copies of one arrival pattern, each a little
    later than the last and with its lengths shuffled among near arrivals of the same class."""
    rng, merged = np.random.default_rng(0), list(arrivals)
    for name in ("chat", "code"):
        own = [arrival for arrival in arrivals if arrival.task_class == name]
        for _ in range(count - 1):
            near = (np.arange(len(own)) + rng.uniform(0, 20, len(own))).argsort()
            merged += [
                own[k]._replace(at_ms=a.at_ms + rng.uniform(0, 100))
                for a, k in zip(own, near, strict=True)
            ]
    return sorted(merged)


def run(task):
    folder, count, policy, assign = task
    arrivals = multiplied(azure_mix(folder, 1500, RATE), count)
    return simulate(arrivals, policy, Setup(instances=count, assign=assign, kv_tokens=KV_TOKENS))[
        "g"
    ]


def simulated(folder):
    keys = [(count, *how) for count in reversed(COUNTS) for how in RUNS]
    g = dict(zip(keys, in_parallel(run, [(folder, *key) for key in keys]), strict=True))
    print(f"G over round-robin FCFS's, at {RATE} req/s for each instance")
    print_table(
        ["policy, assignment", *map(str, COUNTS)],
        (
            [", ".join(how), *(f"{g[k, *how] / g[k, *RUNS[0]]:.2f}" for k in COUNTS)]
            for how in RUNS[1:]
        ),
    )


def rules(folder):
    slow = slowed(MODEL, 2)
    fleets = {"4 equal": 4, "2 and 2 at half speed": [gpusa.Instance(), gpusa.Instance(slow)] * 2}

    def ratio(count, max_batch, instances, seed):
        queue = paper_queue(folder, count, seed)
        work, memory = (
            gpusa.schedule(
                queue, MODEL, max_batch, instances=instances, assign=rule, steps=10_000
            ).g
            for rule in ("work", "memory")
        )
        return work / memory

    sizes = (40, 1), (40, 4), (400, 8)
    print("Batched engine: G with assignment by work over G by memory")
    print_table(
        ["instances", *(f"{n}/{b}" for n, b in sizes)],
        (
            [name, *(f"{geomean(ratio(*size, k, s) for s in range(10)):.2f}" for size in sizes)]
            for name, k in fleets.items()
        ),
    )


if __name__ == "__main__":
    traces = arguments(__doc__, "traces").traces
    rules(traces)
    simulated(traces)
