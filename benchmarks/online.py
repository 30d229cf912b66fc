"""Every online policy in simulation: goodput, G, the tail, and what the annealing earns."""

import math
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import scenarios
from common import arguments, geomean, in_parallel

import gpusa
from gpusa.cli.shell import print_table, say
from gpusa.online import Plan, parameters
from gpusa.simulation.run import simulate

BUDGETS, CHUNKS, ALPHAS = (512, 2048, 8192), (128, 512, 2048), (2, 8, 32)
FINE_BUDGETS = 512, 768, 1024, 1536, 2048, 4096, 8192  # with no TPOT, nothing else bounds a step
TARGETS, GOODPUT_WEIGHT, FACTOR = (0.9, 0.99), 8, 1.25
RIVALS = "fcfs", "sjf", "edf", "scorpio", "qoserve"
FIXED, ONE_CHAIN, ADMIT_ONLY = "best fixed rule", "one chain", "admit only"
NO_GUARD, NO_SEARCH_OR_GUARD = "no guard", "no search, no guard"
SEARCHING = "anneal", ONE_CHAIN, ADMIT_ONLY, NO_GUARD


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
    """Means over the scenario's slices. A policy may also be a point of the rule's space."""
    options, changes = {"attainment_weight": weight}, dict(variant)
    if policy in (NO_GUARD, NO_SEARCH_OR_GUARD):
        options["max_wait_ms"] = 1e9
    if policy == NO_SEARCH_OR_GUARD:
        policy = tuple(parameters.START)
    with tempfile.TemporaryDirectory() as folder:
        if policy == ONE_CHAIN:
            options["settings"] = str(Path(folder, "settings.json"))
            gpusa.Settings(chains=1).save(options["settings"])
        setup = scenario.setup(options, admit_only=policy == ADMIT_ONLY, **changes)
        how = "anneal" if policy in SEARCHING else policy
        if isinstance(policy, tuple):
            plan = Plan(np.array(policy), np.arange(0), np.zeros(0, bool), math.inf)
            how = lambda snapshot: plan  # noqa: E731
        loads = [scenario.load(rate, skip) for skip in scenario.skips]
        reports = [simulate(load, how, replace(setup, history=past)) for load, past in loads]
    for report in reports:
        report["core"] = report["plans"] * report["mean_planning_ms"] / 1000 / report["seconds"]
    keys = "attainment", "g", "p99_e2e_ms", "longest_gap_ms", "core"
    return {key: np.mean([report[key] for report in reports]) for key in keys}


def goodput(scenario, policy, variant, target, rate):
    """Step the rate until attainment crosses the target, and interpolate. 0 if it never does, or
    if the `rate` to start from is 0."""
    if not rate:
        return 0.0

    def margin(rate):
        return run(scenario, policy, variant, GOODPUT_WEIGHT, rate)["attainment"] - target

    here = margin(rate)
    factor = FACTOR if here >= 0 else 1 / FACTOR
    for _ in range(20):
        there = margin(rate * factor)
        if (there >= 0) != (here >= 0):
            return rate * factor ** (here / (here - there))
        rate, here = rate * factor, there
    return rate if here >= 0 else 0.0


def best_goodput(scenario, policy, target, rate):
    return max(goodput(scenario, policy, v, target, rate) for v in variants(scenario, policy))


def row(task):
    """(goodput at 90% and 99%, G at the best rival's goodput and 1.5 times it, that first run)."""
    scenario, policy, rates = task
    guesses = rates
    if policy in SEARCHING:  # these are slow, so start near the answer
        start = tuple(parameters.START)
        guesses = [best_goodput(scenario, start, *aim) for aim in zip(TARGETS, rates, strict=True)]
    goodputs = [best_goodput(scenario, policy, *aim) for aim in zip(TARGETS, guesses, strict=True)]
    first, second = (
        max((run(scenario, policy, v, 1, rate) for v in variants(scenario, policy)), key=_g)
        for rate in (rates[0], 1.5 * rates[0])
    )
    tail = first["p99_e2e_ms"] / 1000, first["longest_gap_ms"] / 1000
    figures = *goodputs, first["g"], second["g"], *tail, max(first["core"], second["core"])
    say(f"{scenario.name}, {str(policy)[:20]}: {', '.join(f'{x:.4g}' for x in figures)}")
    return figures


def _g(report):
    return report["g"]


def capacities(scenario):
    return tuple(max(best_goodput(scenario, p, t, 3.0) for p in RIVALS) for t in TARGETS)


def tune(task):
    """The one point that serves all scenarios best, in goodput or in G, found with hindsight on
    these very runs by the cross-entropy method."""
    loads, aim, generations = task

    def worth(point):
        if aim == "goodput":
            return geomean(max(goodput(s, point, (), 0.9, rate), 1e-3) for s, rate in loads)
        return geomean(run(s, point, (), 1, m * r)["g"] + 1e-9 for s, r in loads for m in (1, 1.5))

    rng, centre, spread, tried = np.random.default_rng(0), parameters.START, 0.15, {}
    for _ in range(generations):
        points = np.clip(centre + spread * rng.normal(size=(16, len(centre))), 0, 1)
        tried |= {point: worth(point) for point in map(tuple, (centre, *points))}
        elite = np.array(sorted(tried, key=tried.get)[-4:])
        spread = np.maximum(0.8 * spread + 0.2 * elite.std(0), 0.04)
        centre = elite.mean(0)
    return max(tried, key=tried.get)


if __name__ == "__main__":
    options = arguments(__doc__, "data", generations=8, policies=f"anneal,{ONE_CHAIN}")
    cases = list(scenarios.read(options.data).values())
    rates = dict(zip(cases, in_parallel(capacities, cases), strict=True))
    loads = [(scenario, rates[scenario][0]) for scenario in cases]
    tuned = in_parallel(tune, [(loads, aim, options.generations) for aim in ("goodput", "g")])
    policies = {name: name for name in (*RIVALS, *options.policies.split(","))}
    policies |= {f"{FIXED}, for goodput": tuned[0], f"{FIXED}, for G": tuned[1]}
    keys = [(scenario, name) for scenario in cases for name in policies]
    tasks = [(scenario, policies[name], rates[scenario]) for scenario, name in keys]
    rows = dict(zip(keys, in_parallel(row, tasks), strict=True))

    header = "goodput 90%", "99%", "G at 1x", "1.5x", "p99 e2e (s)", "longest gap (s)", "core"
    print_table(
        ("scenario", "policy", *header),
        ((s.name, name, *(f"{x:.3g}" for x in values)) for (s, name), values in rows.items()),
    )
    print("Over the best rival, in the geometric mean of the scenarios where one has a goodput")
    best = {s: np.max([rows[s, name][:4] for name in RIVALS], 0) for s in cases}

    def gain(name, k):
        ratios = [rows[s, name][k] / best[s][k] for s in cases if best[s][k]]
        return f"{np.prod(ratios) ** (1 / len(ratios)):.3f}"

    print_table(("policy", *header[:4]), ((n, *(gain(n, k) for k in range(4))) for n in policies))
