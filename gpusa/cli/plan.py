"""Order and batch the requests in a queue file."""

import argparse
import math
import time
from typing import Any

from gpusa import checks, latency
from gpusa.annealer import Annealer
from gpusa.cli import kernels, plots, shared
from gpusa.cli.shell import print_json, print_table, say
from gpusa.instance import MAX_INSTANCES, Instance
from gpusa.plan import Plan
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.readers.queues import read_queue
from gpusa.search import costs, fleet
from gpusa.search.effort import Effort

SHOWN_INSTANCES, SHOWN_BATCHES, SHOWN_REQUESTS = 8, 20, 8


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    model, max_batch = latency.resolve(options.model), options.max_batch
    count = checks.whole(
        "--instances", 1 if options.instances is None else options.instances, 1, MAX_INSTANCES
    )
    instances = [
        Instance(kv_tokens=math.inf if options.kv_tokens is None else options.kv_tokens)
    ] * count
    engines = fleet.Fleet.of(instances, model, max_batch, options.assign)
    queue = read_for(options.queue, engines)
    keywords = shared.search_keywords(options)
    effort = {name: keywords.pop(name) for name in ("budget_ms", "steps")}
    Effort.of(**effort)
    if count > 1:
        keywords |= {"instances": instances, "assign": options.assign}
    annealer = Annealer(model, max_batch, chains=options.chains, **keywords)
    max_batch = costs.batch_limit(max_batch, len(queue))
    backend = kernels.load(options.backend, options.device, max_batch)

    began = time.monotonic()
    plan = annealer.schedule(queue, **effort)
    took_ms = 1000 * (time.monotonic() - began)
    say(f"planned {len(queue):,} requests in {took_ms:.1f} ms on the {backend.name} backend")
    others = {name: fleet.baseline(name, queue._columns, engines) for name in ("sjf", "fcfs")}

    if options.json:
        compared = {name: _figures(other) for name, other in others.items()}
        spread = {"instances": [{"batches": plan.batches(k)} for k in range(count)]}
        batches = {"batches": plan.batches()} if options.instances is None else spread
        print_json({**_figures(plan), **batches, "baselines": compared})
    else:
        for k in range(min(count, SHOWN_INSTANCES)):
            if count > 1:
                print(f"instance {k} of {count}")
            _print_batches(queue, plan, plan.batches(k))
        named = {"gpusa": plan, "shortest first": others["sjf"], "FCFS": others["fcfs"]}
        print_table(
            ("plan", "G (1/s)", "met", "attainment", "mean e2e (s)"),
            (
                (
                    name,
                    f"{p.g:.5g}",
                    int(p.met.sum()),
                    f"{p.attainment:.1%}",
                    f"{p.mean_e2e_ms / 1e3:.2f}",
                )
                for name, p in named.items()
            ),
        )
    if options.plot:
        plots.timeline(options.plot, {"gpusa": plan, "shortest first": others["sjf"]})


def read_for(path: str, engines: fleet.Fleet) -> Queue:
    """As `Queue.read`, and a row that the engines cannot run is reported by its line too."""

    def build(**columns: Any) -> Queue:
        queue = Queue(**columns)
        fleet.job_tables(queue._columns, engines)
        return queue

    return read_queue(path, build, MAX_REQUESTS)


def _figures(plan: Plan) -> dict[str, float]:
    return {"g": plan.g, "attainment": plan.attainment, "mean_e2e_ms": plan.mean_e2e_ms}


def _print_batches(queue: Queue, plan: Plan, batches: list[list[int]]) -> None:
    met = plan.met.tolist()
    rows: list[tuple[object, ...]] = []
    for number, batch in enumerate(batches[:SHOWN_BATCHES], 1):
        names = [f"{queue.ids[row]}{'' if met[row] else '*'}" for row in batch[:SHOWN_REQUESTS]]
        listed = " ".join(names) + (" ..." if len(batch) > SHOWN_REQUESTS else "")
        start, end = plan.start_ms[batch[0]] / 1e3, plan.finish_ms[batch].max() / 1e3
        hits = sum(met[row] for row in batch)
        rows.append((number, f"{start:.2f}", f"{end:.2f}", f"{hits}/{len(batch)}", listed))
    if len(batches) > SHOWN_BATCHES:
        rows.append(
            ("...", "", "", "", f"{len(batches) - SHOWN_BATCHES:,} more; --json has them all")
        )
    last = "requests (* misses its SLO)"
    print_table(("batch", "start (s)", "end (s)", "met", last), rows, left=last)
