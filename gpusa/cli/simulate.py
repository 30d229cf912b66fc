"""Show what each policy would gain on a trace."""

import argparse
import contextlib
import dataclasses
from functools import partial
from typing import TextIO

from gpusa import latency
from gpusa.cli import options as flags
from gpusa.cli import plots, traffic
from gpusa.cli.shell import print_json, progress, say
from gpusa.online import DEFAULT_STEPS, assignment
from gpusa.simulation import workload
from gpusa.simulation.rivals import POLICIES, QOSERVE_ALPHA_MS
from gpusa.simulation.run import Setup, simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    traffic.add_arguments(parser)
    add = parser.add_argument
    add("--rate", metavar="R[,R...]", help="requests a second (default: the traces' own pace)")
    add("--policy", default="fcfs,sjf,anneal", help=f"any of {','.join(POLICIES)}, or all")
    add("--engine", choices=("continuous", "batched"), default="continuous")
    add("--max-num-seqs", type=int, default=128, metavar="N", help="slots, or the batch size")
    add("--max-num-batched-tokens", type=int, default=2048, metavar="N", help="in one step")
    add("--kv-tokens", type=int, metavar="N", help="of each instance (default: the preset's)")
    add("--instances", type=int, default=1, metavar="K")
    add("--assign", choices=assignment.RULES, help="default: work for anneal, else round-robin")
    add(
        "--length-error",
        type=float,
        metavar="E",
        help="reveal output lengths, within +-E (0.1 is 10%%)",
    )
    add("--qoserve-alpha", type=float, default=QOSERVE_ALPHA_MS, metavar="MS")
    add("--qoserve-chunk", type=int, metavar="N", help="its least chunk (default: from the model)")
    add("--admit-only", action="store_true", help="anneal may only admit, as in the gateway")
    add("--steps-out", metavar="FILE", help="write a JSON line for each engine step")
    add("--true-model", metavar="NAME|FILE", help="the engine's real latency, if not --model")
    flags.add_online(parser, f"{DEFAULT_STEPS} steps")
    flags.add_output(parser, "attainment and G against load")


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    names = (
        POLICIES if options.policy == "all" else options.policy.lower().replace(" ", "").split(",")
    )
    if unknown := [name for name in names if name not in POLICIES]:
        raise ValueError(f"--policy: {unknown[0]!r} is not one of {', '.join(POLICIES)}")
    rates = (
        [traffic.number("--rate", r) for r in options.rate.split(",")] if options.rate else [None]
    )
    if options.steps_out:
        if len(names) * len(rates) * options.instances != 1 or options.engine != "continuous":
            raise ValueError(
                "--steps-out needs one --policy, one --rate, one instance and --engine continuous"
            )
        flags.check_writable(options.steps_out)
    told = flags.online_options(options)
    preset_kv_tokens = latency.kv_tokens(options.true_model or told.model)
    setup = Setup(
        told,
        options.true_model,
        options.engine,
        options.max_num_seqs,
        options.max_num_batched_tokens,
        preset_kv_tokens if options.kv_tokens is None else options.kv_tokens,
        options.instances,
        options.assign,
        options.length_error,
        options.qoserve_alpha,
        options.qoserve_chunk,
        options.admit_only,
    )
    traces, slos = traffic.load(options, rescaled=bool(options.rate))
    loads = [workload.mix(traces, slos, options.requests, rate, options.skip) for rate in rates]
    if len(loads[0]) < (options.requests or 0):
        say(f"the traces hold only {len(loads[0]):,} requests")
    setup = dataclasses.replace(setup, history=workload.history(traces, options.skip))
    with flags.compiling():
        for name in names:
            simulate(loads[0][:2], name, setup)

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
            print(f"{len(arrivals):,} requests at {rate:.3g} a second")
            traffic.print_report(reports)
    if options.json:
        print_json(runs[0] if len(runs) == 1 else {"rates": runs})
    if options.plot:
        plots.against_load(options.plot, runs)


def _opened(path: str | None) -> contextlib.AbstractContextManager[TextIO | None]:
    return open(path, "w", encoding="utf-8") if path else contextlib.nullcontext()
