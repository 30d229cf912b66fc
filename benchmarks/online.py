"""Every online policy on long simulated runs: goodput, G, and the longest wait for a token."""

from dataclasses import replace
from functools import cache

import numpy as np
import scenarios
from common import arguments, geomean, in_parallel

from gpusa.cli.shell import print_table, say
from gpusa.online import Options
from gpusa.simulation.capacity import Curve, Point, is_fair
from gpusa.simulation.run import simulate

BUDGETS, CHUNKS, ALPHAS = (512, 2048, 8192), (128, 512, 2048), (2, 8, 32)
FINE_BUDGETS = 512, 768, 1024, 1536, 2048, 4096, 8192  # with no TPOT, nothing else bounds a step
TARGET, GOODPUT_WEIGHT, LOADS = 0.9, 8, (1, 1.3)
RIVALS = "fcfs", "sjf", "edf", "scorpio", "qoserve"


def variants(scenario, policy):
    """A rival's settings, of which each figure takes the best."""
    paced = scenario.paced
    budgets = sorted({min(b, scenario.budget) for b in (BUDGETS if paced else FINE_BUDGETS)})
    if policy == "qoserve":
        name, sizes = ("qoserve_chunk", CHUNKS) if paced else ("token_budget", budgets)
        return [((name, size), ("qoserve_alpha_ms", a)) for size in sizes for a in ALPHAS]
    return [(("token_budget", budget),) for budget in budgets] if policy in RIVALS else [()]


@cache
def run(scenario, policy, variant, weight, rate):
    """The report of one run, and whether it is `fair`."""
    arrivals, past = scenario.load(rate, scenario.skips[0])
    setup = replace(scenario.setup({"attainment_weight": weight}, **dict(variant)), history=past)
    report = simulate(arrivals, policy, setup)

    def fcfs_wait_ms():
        return run(scenario, "fcfs", (), 1, rate)["longest_wait_ms"]

    stock = policy == "fcfs" and not variant
    fair = stock or is_fair(report["longest_wait_ms"], Options().max_wait_ms, fcfs_wait_ms)
    return report | {"fair": fair}


def best(scenario, policy, weight, rate, key):
    """The policy's best run by `key`, among its fair ones if it has any."""
    reports = (run(scenario, policy, v, weight, rate) for v in variants(scenario, policy))
    return max(reports, key=lambda report: (report["fair"], report[key]))


def goodput(task):
    """(its goodput, the longest wait there in seconds)."""
    scenario, policy = task

    def measure(rate):
        report = best(scenario, policy, GOODPUT_WEIGHT, rate, "attainment")
        return Point(report["attainment"], report["longest_wait_ms"], report["fair"])

    curve = Curve(measure, TARGET).search(2.0)
    say(f"{scenario.name}, {policy}: {curve.goodput:.3g} a second")
    return curve.goodput, curve.at(curve.goodput).longest_wait_ms / 1000


def at_loads(task):
    """G and the longest wait in seconds, at each of the loads."""
    scenario, policy, capacity = task
    reports = [best(scenario, policy, 1, load * capacity, "g") for load in LOADS]
    say(f"{scenario.name}, {policy}: fair at each load: {[report['fair'] for report in reports]}")
    return [x for report in reports for x in (report["g"], report["longest_wait_ms"] / 1000)]


if __name__ == "__main__":
    cases = list(scenarios.read(arguments(__doc__, "data").data).values())
    keys = [(scenario, policy) for scenario in cases for policy in (*RIVALS, "anneal")]
    rates = dict(zip(keys, in_parallel(goodput, keys), strict=True))
    capacity = {s: max(rates[s, policy][0] for policy in RIVALS) for s in cases}
    loaded = in_parallel(at_loads, [(s, policy, capacity[s]) for s, policy in keys])
    rows = {key: np.array((*rates[key], *rest)) for key, rest in zip(keys, loaded, strict=True)}

    header = [x for name in ("goodput", *(f"G at {n}" for n in LOADS)) for x in (name, "wait (s)")]
    print_table(
        ("scenario", "policy", *header),
        ((s.name, policy, *(f"{x:.3g}" for x in row)) for (s, policy), row in rows.items()),
    )
    print("`anneal` over the best rival")
    gains = {
        s.name: (rows[s, "anneal"] / np.max([rows[s, policy] for policy in RIVALS], 0))[::2]
        for s in cases
    }
    gains["geometric mean"] = [geomean(column) for column in zip(*gains.values(), strict=True)]
    print_table(
        ("scenario", *header[::2]), ((n, *(f"{x:.3f}" for x in g)) for n, g in gains.items())
    )
