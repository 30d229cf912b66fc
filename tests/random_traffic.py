"""Random traffic on a random engine, for the tests and the benchmark of the bound on waiting."""

import math

import numpy as np

from gpusa import latency
from gpusa.online import Options, Slo
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival

COUNT = 1200


def draw(seed):
    """(arrivals, setup): up to three classes on a random engine, from light load to overload."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def lengths(median, most):
        return rng.lognormal(np.log(median), rng.uniform(0.2, 1.3), count).clip(1, most).astype(int)

    preset, requests = str(rng.choice(list(latency.PRESETS))), []
    step_ms = latency.resolve(preset).decode_ms(1, 1000, 1)
    for name in range(classes := rng.integers(1, 4)):
        count, shape = COUNT // classes, rng.choice([0.05, 1])
        terms = between(100, 4000), between(10, 2000), between(1.1, 6)
        slo = Slo(*(step_ms * steps if rng.random() < 0.5 else math.inf for steps in terms))
        times = rng.gamma(shape, 1, count).cumsum()
        sizes = lengths(between(50, 5000), 30_000), lengths(between(5, 400), 3000)
        rows = zip((times / times[-1]).tolist(), *(x.tolist() for x in sizes), strict=True)
        requests += [Arrival(at, str(name), *row, slo) for at, *row in rows]

    options = Options(
        model=preset,
        max_wait_ms=rng.choice([10_000.0, 60_000.0]),
        attainment_weight=rng.choice([1.0, 8.0]),
    )
    largest = max(a.input_len + a.output_len for a in requests)
    limits = {"slots": int(between(2, 256)), "token_budget": int(between(512, 8192))}
    setup = Setup(options, kv_tokens=int(largest * between(1.01, 60)) + 1, **limits)
    span_ms = 1000 * simulate(sorted(requests), "fcfs", setup)["seconds"] / between(0.4, 1.5)
    return sorted(a._replace(at_ms=a.at_ms * span_ms) for a in requests), setup
