"""Find the chain count and temperatures that suit a queue, a device and a budget."""

import argparse
import os
from dataclasses import fields
from typing import Any

from gpusa import checks, latency
from gpusa.annealer import schedule
from gpusa.cli import options as flags
from gpusa.cli import plots
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.plan import Plan
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.search import synthetic, tuning
from gpusa.search.effort import DEFAULT_BUDGET_MS
from gpusa.settings import MAX_CHAINS, Settings

CPU_CHAINS, GPU_CHAINS = "1,2,4,8,16,32", "4,16,64,256,1024"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("queue", metavar="QUEUE|SIZE", help="a queue file, or the size of a generated one")
    add("--max-batch", type=int, required=True, metavar="B")
    add("--budget-ms", type=float, default=DEFAULT_BUDGET_MS, metavar="T")
    add("--chains", metavar="C,...", help=f"default: {CPU_CHAINS}, or {GPU_CHAINS} on a GPU")
    add("--temperatures", default="1,4", metavar="R,...", help="on a ladder (default: %(default)s)")
    add("--exchange-steps", default="2000,20000", metavar="N,...", help="default: %(default)s")
    add("--seeds", type=int, default=5, metavar="N")
    add("--out", default="gpusa-settings.json", metavar="FILE", help="default: %(default)s")
    flags.add_model(parser)
    flags.add_backend(parser)
    flags.add_output(parser, "G against chain count")


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    flags.check_writable(options.out)
    model, max_batch = (
        latency.resolve(options.model),
        checks.whole("max_batch", options.max_batch, 1),
    )
    if options.queue.isdecimal() and not os.path.exists(options.queue):
        queue = synthetic.queue(
            checks.whole("SIZE", int(options.queue), 1, MAX_REQUESTS), max_batch, model=model
        )
    else:
        queue = Queue.read(options.queue)
    seeds = checks.whole("--seeds", options.seeds, 1, 1000)
    budget_ms = checks.real("budget_ms", options.budget_ms, 0, 1e9)
    backend = flags.load_kernels(options.backend, options.device, len(queue))
    chains = options.chains or (GPU_CHAINS if backend.device.type == "cuda" else CPU_CHAINS)
    candidates = tuning.grid(
        flags.whole_numbers("--chains", chains, MAX_CHAINS),
        flags.whole_numbers("--temperatures", options.temperatures, MAX_CHAINS),
        flags.whole_numbers("--exchange-steps", options.exchange_steps, 10**9),
    )
    if not candidates:
        raise ValueError("every --temperatures value is above every --chains value")

    with progress() as bar:
        task = bar.add_task("plans", total=(len(candidates) + 1) * seeds)

        def plan(settings: Settings, seed: int) -> Plan:
            bar.advance(task)
            where: dict[str, Any] = {"backend": options.backend, "device": options.device}
            return schedule(
                queue, model, max_batch, budget_ms=budget_ms, seed=seed, settings=settings, **where
            )

        default, *results = tuning.sweep([Settings(), *candidates], seeds, plan)
    best = max(results, key=lambda result: result["g"])
    names = [field.name for field in fields(Settings)]
    Settings(*(best[name] for name in names)).save(options.out)
    say(f"saved {options.out}")
    if best["g"] <= default["g"] + max(best["g_std"], default["g_std"]):
        say("the built-in defaults do as well here, within the spread over seeds")

    if options.json:
        print_json({"results": results, "best": best, "default": default})
    else:
        print_table(
            (*(name.replace("_", " ") for name in names), "mean G", "min", "max", ""),
            (
                (
                    *(row[name] or "-" for name in names),
                    *(f"{row[key]:.5g}" for key in ("g", "g_min", "g_max")),
                    "best" if row is best else "defaults" if row is default else "",
                )
                for row in (*results, default)
            ),
        )
    if options.plot:
        plots.against_chains(options.plot, results, default["g"])
