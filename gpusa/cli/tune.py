"""Find the chain count and temperatures that suit a queue, a device and a budget."""

import argparse
import os
from dataclasses import fields

from gpusa import checks, latency
from gpusa.annealer import Annealer, schedule
from gpusa.cli import kernels, plots, shared
from gpusa.cli.flags import CPU_CHAINS, GPU_CHAINS
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.instance import Instance
from gpusa.plan import Plan
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.search import backends, synthetic, tuning
from gpusa.settings import MAX_CHAINS, Settings


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    shared.check_writable(options.out)
    model, given = latency.resolve(options.model), shared.engine_keywords(options)
    given |= {"backend": options.backend, "device": options.device}
    given |= {"instances": [Instance(kv_tokens=options.kv_tokens)]}
    if options.queue.isdecimal() and not os.path.exists(options.queue):
        size = checks.whole("SIZE", int(options.queue), 1, MAX_REQUESTS)
        slots = given["max_batch"] or given["engine"].max_num_seqs
        queue = synthetic.queue(size, slots, model=model)
    else:
        queue = Queue.read(options.queue)
    seeds = checks.whole("--seeds", options.seeds, 1, 1000)
    budget_ms = checks.real("budget_ms", options.budget_ms, 0, 1e9)
    with kernels.compiling():
        backend = Annealer(model, **given).prepare(queue)
    on_gpu = backend == "triton" and not backends.interpreting()
    chains = options.chains or (GPU_CHAINS if on_gpu else CPU_CHAINS)
    candidates = tuning.grid(
        shared.whole_numbers("--chains", chains, MAX_CHAINS),
        shared.whole_numbers("--temperatures", options.temperatures, MAX_CHAINS),
        shared.whole_numbers("--exchange-steps", options.exchange_steps, 10**9),
    )
    if not candidates:
        raise ValueError("every --temperatures value is above every --chains value")

    with progress() as bar:
        task = bar.add_task("plans", total=(len(candidates) + 1) * seeds)

        def plan(settings: Settings, seed: int) -> Plan:
            bar.advance(task)
            return schedule(
                queue, model, budget_ms=budget_ms, seed=seed, settings=settings, **given
            )

        default, *results = tuning.sweep([Settings(), *candidates], seeds, plan)
    best = max(results, key=lambda result: result["g"])
    names = [field.name for field in fields(Settings)]
    Settings(*(best[name] for name in names)).save(options.out)
    say(f"saved {options.out}, as tuned on the model {options.model}")
    if best["g"] <= default["g"] + max(best["g_std"], default["g_std"]):
        say("the built-in defaults do as well here, within the spread over seeds")

    if options.json:
        print_json({"results": results, "best": best, "default": default, "model": options.model})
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
