"""Find the load that each policy takes within the SLOs, and the instances that a load needs."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from gpusa import checks
from gpusa.cli import engine, plots, traffic
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.instance import MAX_INSTANCES
from gpusa.online import Slo
from gpusa.simulation import workload
from gpusa.simulation.capacity import Curve, Point, is_fair, least_instances
from gpusa.simulation.run import Setup, simulate

REQUESTS = 2000  # of longer traces, unless --requests says otherwise
EACH_INSTANCE = 300  # requests at least, for which a fleet's trace is repeated
AT_ONCE = 1e9  # requests a second
KEEPING_UP = 0.8  # of the rate, that the engine must finish for the answer to hold in the long run

Load = Callable[[float], list[workload.Arrival]]


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    target, names = checks.real("--target", options.target, 0.001, 1), engine.policies(options)
    if options.rate is not None:
        checks.real("--rate", options.rate, 1e-6, 1e9)
    setup, given = engine.setup(options), traffic.load(options, rescaled=True)
    setup = replace(setup, history=workload.history(given.traces, options.skip))
    count = REQUESTS if options.requests is None else options.requests
    load = partial(workload.mix, given.traces, given.slos, count, skip=options.skip)
    if all(arrival.slo == Slo() for arrival in load(1)):
        raise ValueError("no request has an SLO, so any load would do; give --slo ttft=MS,tpot=MS")
    say(f"simulating {len(load(1)):,} requests at each rate; --requests sets how many")
    engine.warm_up(load(1), names, setup)

    curves, results = {}, {}
    with progress() as bar:
        task = bar.add_task("", total=len(names) * (1 + (options.rate is not None)))

        def measure(name: str, setup: Setup, load: Load, rate: float) -> Point:
            fleet = f" on {setup.instances}" if setup.instances > 1 else ""
            bar.update(task, description=f"{name} at {rate:.3g}/s{fleet}")
            return _point(load(rate), name, setup)

        saturated = len(load(1)) / simulate(load(AT_ONCE), "fcfs", setup)["seconds"]
        for name in names:
            guess = saturated
            anneals = name == "classic" or (name == "anneal" and options.engine == "batched")
            if anneals:  # which is slow, so start near the answer
                guess = Curve(partial(measure, "sjf", setup, load), target).search(guess).goodput
            curve = Curve(partial(measure, name, setup, load), target)
            curves[name], results[name] = curve, _result(curve.search(guess or saturated))
            bar.advance(task)
            if options.rate is not None:
                of_fleet = partial(measure, name)
                results[name]["instances"] = _instances(of_fleet, curve, setup, load, options.rate)
                bar.advance(task)

    _warn(curves, saturated)
    if options.json:
        print_json(
            {
                "target": target,
                "rate": options.rate,
                "policies": results,
                "traces": given.understood,
            }
        )
    else:
        _print(results, target, options.rate)
    if options.plot:
        plots.crossings(options.plot, curves, target)


def _point(arrivals: list[workload.Arrival], name: str, setup: Setup) -> Point:
    def fcfs_wait_ms() -> float:
        return simulate(arrivals, "fcfs", setup)["longest_wait_ms"]

    report = simulate(arrivals, name, setup)
    wait_ms = report["longest_wait_ms"]
    fair = name == "fcfs" or is_fair(wait_ms, setup.options.max_wait_ms, fcfs_wait_ms)
    return Point(report["attainment"], wait_ms, fair)


def _result(curve: Curve) -> dict[str, Any]:
    points = [{"rate": rate, **point._asdict()} for rate, point in sorted(curve.points.items())]
    return {
        "goodput": curve.goodput,
        "longest_wait_ms": curve.at(curve.goodput).longest_wait_ms if curve.goodput else None,
        "instances": None,
        "bounded": curve.bounded,
        "missed_below_at": curve.dip,
        "points": points,
    }


def _instances(
    measure: Callable[[Setup, Load, float], Point],
    curve: Curve,
    setup: Setup,
    load: Load,
    rate: float,
) -> int | None:
    if not curve.goodput:
        return None
    guess = math.ceil(rate * setup.instances / curve.goodput)
    if guess > 2 * MAX_INSTANCES:
        return None

    def holds(count: int) -> bool:
        repeats = math.ceil(EACH_INSTANCE * count / len(load(rate))) if count > 1 else 1
        fleet = replace(setup, instances=count)
        point = measure(fleet, lambda r: workload.repeat(load(r), repeats, r), rate)
        return point.holds(curve.target)

    return least_instances(holds, guess)


def _warn(curves: dict[str, Curve], saturated: float) -> None:
    for name, curve in curves.items():
        if not curve.goodput:
            best = max(point.attainment for point in curve.points.values())
            say(f"{name} misses the target at any rate: at best it meets {best:.1%}")
        elif not curve.bounded:
            say(f"{name} meets the target even if all arrive at once: the trace is too short")
        elif curve.goodput * curve.target * KEEPING_UP > saturated:
            say(
                f"{name}: the engine finishes only about {saturated:.3g} requests a second, so its "
                "queue grows at this goodput; a longer trace may give a lower one"
            )
        if unfair := [rate for rate, point in curve.points.items() if not point.fair]:
            say(
                f"{name} leaves a request waiting past the bound at {min(unfair):.3g} a second; "
                "such a run does not count towards goodput"
            )
        if curve.dip:
            say(f"{name} also misses the target at a lower rate, {curve.dip:.3g} a second")


def _print(results: dict[str, dict[str, Any]], target: float, rate: float | None) -> None:
    base, first = next(iter(results.items()))
    header = ["policy", f"goodput at {100 * target:g}% (1/s)", f"over {base}", "longest wait (s)"]
    print_table(
        header + ([] if rate is None else [f"instances for {rate:g}/s"]),
        (
            [
                name,
                f"{'' if result['bounded'] else 'over '}{result['goodput']:.3g}",
                f"{result['goodput'] / first['goodput']:.2f}" if first["goodput"] else "-",
                f"{result['longest_wait_ms'] / 1000:.1f}" if result["goodput"] else "-",
                *([] if rate is None else [result["instances"] or "none is enough"]),
            ]
            for name, result in results.items()
        ),
    )
