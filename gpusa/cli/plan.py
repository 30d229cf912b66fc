"""Order and batch the requests in a queue file."""

import argparse
import time
from typing import Any

from gpusa import baselines, costs, latency
from gpusa.annealer import schedule
from gpusa.cli import options as flags
from gpusa.cli import plots
from gpusa.cli.shell import print_json, print_table, say
from gpusa.latency import LatencyModel
from gpusa.plan import Plan
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.readers.queues import read_queue

SHOWN_BATCHES, SHOWN_REQUESTS = 20, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("queue", metavar="QUEUE", help="a CSV or JSON Lines file")
    parser.add_argument("--max-batch", type=int, required=True, metavar="B")
    parser.add_argument("--chains", type=int, metavar="C")
    flags.add_model(parser)
    flags.add_search(parser, "50 ms")
    flags.add_output(parser, "the timeline of met and missed requests")


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    model, max_batch = latency.resolve(options.model), options.max_batch
    queue = read_for_model(options.queue, model, max_batch)
    backend = flags.load_kernels(options.backend, options.device, len(queue))

    began = time.monotonic()
    plan = schedule(
        queue, model, max_batch, chains=options.chains, **flags.search_keywords(options)
    )
    took_ms = 1000 * (time.monotonic() - began)
    say(f"planned {len(queue):,} requests in {took_ms:.1f} ms on the {backend.name} backend")
    others = {
        "fcfs": baselines.fcfs(queue, model, max_batch),
        "sjf": baselines.sjf(queue, model, max_batch),
    }

    if options.json:
        compared = {name: _figures(other) for name, other in others.items()}
        print_json({**_figures(plan), "batches": plan.batches(), "baselines": compared})
    else:
        _print_batches(queue, plan)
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


def read_for_model(path: str, model: LatencyModel, max_batch: int) -> Queue:
    """As `Queue.read`, and a row that the model cannot time is reported by its line too."""

    def build(**columns: Any) -> Queue:
        queue = Queue(**columns)
        costs.job_table(queue._columns, model, costs.batch_limit(max_batch, len(queue)))
        return queue

    return read_queue(path, build, MAX_REQUESTS)


def _figures(plan: Plan) -> dict[str, float]:
    return {"g": plan.g, "attainment": plan.attainment, "mean_e2e_ms": plan.mean_e2e_ms}


def _print_batches(queue: Queue, plan: Plan) -> None:
    batches, met = plan.batches(), plan.met.tolist()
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
