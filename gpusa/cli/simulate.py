"""Show what each policy would gain on a trace."""

import argparse
import contextlib
import dataclasses
from functools import partial
from typing import TextIO

from gpusa.cli import engine, plots, shared, traffic
from gpusa.cli.shell import print_json, printable, progress, say
from gpusa.simulation import workload
from gpusa.simulation.run import simulate


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    names = engine.policies(options)
    rates = (
        [traffic.number("--rate", r) for r in options.rate.split(",")] if options.rate else [None]
    )
    if options.steps_out:
        if len(names) * len(rates) * options.instances != 1 or options.engine != "continuous":
            raise ValueError(
                "--steps-out needs one --policy, one --rate, one instance and --engine continuous"
            )
        shared.check_writable(options.steps_out, *(p for _, p in traffic.paths(options).values()))
    setup = engine.setup(options)
    traces, slos, understood = traffic.load(options, rescaled=bool(options.rate))
    loads = [workload.mix(traces, slos, options.requests, rate, options.skip) for rate in rates]
    if len(loads[0]) < (options.requests or 0):
        say(f"the traces hold only {len(loads[0]):,} requests")
    setup = dataclasses.replace(setup, history=workload.history(traces, options.skip))
    about = engine.describe(setup) | {"traces": understood}
    engine.warm_up(loads[0], names, setup)

    runs = []
    for arrivals, rate in zip(loads, rates, strict=True):
        rate = rate or 1000 * len(arrivals) / max(arrivals[-1].at_ms, 1)
        reports = {}
        for name in names:
            with progress() as bar, _opened(options.steps_out) as steps_out:
                task = bar.add_task(f"{name} at {rate:.3g}/s", total=len(arrivals))
                reports[name] = simulate(
                    arrivals, name, setup, partial(bar.advance, task), steps_out
                )
        runs.append({"rate": rate, "policies": reports})
        if not options.json:
            print(
                f"{len(arrivals):,} requests at {rate:.3g} a second, on {printable(about['model'])}"
            )
            traffic.print_report(reports)
    if options.json:
        print_json((runs[0] if len(runs) == 1 else {"rates": runs}) | about)
    if options.plot:
        plots.against_load(options.plot, runs)


def _opened(path: str | None) -> contextlib.AbstractContextManager[TextIO | None]:
    return open(path, "w", encoding="utf-8") if path else contextlib.nullcontext()
