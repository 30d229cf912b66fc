"""Find the load that each policy takes within the SLOs, and the instances that a load needs."""

import argparse
import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import Any

from gpusa import checks
from gpusa.cli import engine, plots, traffic
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.online import Slo
from gpusa.simulation import workload
from gpusa.simulation.capacity import Curve
from gpusa.simulation.sessions import Sessions
from gpusa.simulation.sizing import BUDGETS, Sizing
from gpusa.simulation.workers import Load, Workers, side_by_side

REQUESTS, TURNS = 2000, 10_000  # of longer traces, unless --requests says otherwise
_SERVED_BY = {"fcfs": "", "anneal": " --scheduler-cls gpusa_vllm.Scheduler"}


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    target, names = checks.real("--target", options.target, 0.001, 1), engine.policies(options)
    if options.rate is not None:
        checks.real("--rate", options.rate, 1e-6, 1e9)
    setup = engine.setup(options, model_required=True)
    given = traffic.load(options, rescaled=True, usual_requests=TURNS)
    setup = replace(setup, history=workload.history(given.traces, options.skip))
    load, arrivals = _load(options, given)
    about = engine.describe(setup) | {"target": target, "rate": options.rate}
    engine.warm_up(arrivals, names, setup)

    most = len(names) * (len(BUDGETS) if options.best_limits else 1)
    workers = Workers(load, most, setup.options.device is not None)
    with contextlib.closing(workers), progress() as bar:
        task = bar.add_task("", total=len(names))

        def tell(run: str) -> None:
            bar.update(task, description=run)

        def size(name: str) -> tuple[dict[str, Any], Curve]:
            sizing = Sizing(name, setup, workers, target, tell)
            sizing = sizing.with_best_limits() if options.best_limits else sizing
            result, curve = sizing.result()
            if options.rate is not None:
                result["instances"] = sizing.instances(result["goodput"], options.rate)
            bar.advance(task)
            return result, curve

        found = dict(zip(names, side_by_side(size, names), strict=True))
    results = {name: result for name, (result, _) in found.items()}
    curves = {name: curve for name, (_, curve) in found.items()}
    unit = "sessions" if isinstance(load, Sessions) else "requests a second"
    _warn(curves, unit)
    if options.json:
        print_json(about | {"policies": results, "traces": given.understood})
    else:
        _print(results, target, options.rate, options.best_limits)
    if options.plot:
        plots.crossings(options.plot, curves, target, unit)


def _load(
    options: argparse.Namespace, given: traffic.Traffic
) -> tuple[Load, list[workload.Arrival]]:
    in_sessions = [trace.session is not None for trace in given.traces.values()]
    if any(in_sessions) != all(in_sessions):
        raise ValueError("only some of the traces have sessions; size the two kinds apart")
    usual = TURNS if all(in_sessions) else REQUESTS
    count = usual if options.requests is None else options.requests
    load = partial(workload.mix, given.traces, given.slos, count, skip=options.skip)
    if all(arrival.slo == Slo() for arrival in load(1)):
        raise ValueError("no request has an SLO, so any load would do; give --slo ttft=MS,tpot=MS")
    say(f"simulating {len(load(1)):,} requests at each load; --requests sets how many")
    idle_ms = checks.real("--max-idle-ms", options.max_idle_ms, 0, math.inf)
    return Sessions(load(1), idle_ms) if all(in_sessions) else load, load(1)


def _warn(curves: dict[str, Curve], unit: str) -> None:
    for name, curve in curves.items():
        if not curve.goodput:
            best = max(point.attainment for point in curve.points.values())
            say(f"{name} misses the target at any rate: at best it meets {best:.1%}")
        if unfair := [level for level, point in curve.points.items() if not point.fair]:
            say(
                f"{name} leaves a request waiting past the bound at {min(unfair):.3g} {unit}; "
                "such a run does not count towards goodput"
            )
        if curve.dip:
            say(f"{name} also misses the target at a lower load, {curve.dip:.3g} {unit}")


def _print(
    results: dict[str, dict[str, Any]], target: float, rate: float | None, with_flags: bool
) -> None:
    base, first = next(iter(results.items()))

    def cells(name: str, result: dict[str, Any]) -> dict[str, Any]:
        some, goodput = result["goodput"] > 0, result["goodput"]
        row = {"policy": name, f"goodput at {100 * target:g}% (1/s)": f"{goodput:.3g}"}
        if "sessions" in result:
            row["concurrent sessions"] = result["sessions"]
        row[f"over {base}"] = f"{goodput / first['goodput']:.2f}" if first["goodput"] else "-"
        row["longest wait (s)"] = f"{result['longest_wait_ms'] / 1000:.1f}" if some else "-"
        row["cache hits"] = f"{result['cache_hit_rate']:.0%}" if some else "-"
        row["evictions"] = result["evictions"] if some else "-"
        if rate is not None:
            row[f"instances for {rate:g}/s"] = result["instances"] or "none is enough"
        return row

    rows = [cells(*item) for item in results.items()]
    print_table(list(rows[0]), (list(row.values()) for row in rows))
    for name, result in results.items() if with_flags else ():
        limits = "--max-num-seqs {max_num_seqs} --max-num-batched-tokens {max_num_batched_tokens}"
        command = f"vllm serve MODEL{_SERVED_BY[name]} " if name in _SERVED_BY else ""
        print(f"{name}: {command}{limits.format(**result)}")
