"""Order the requests in a queue file or an OpenAI batch file."""

import argparse
import time
from collections.abc import Mapping, Sequence
from typing import Any

from gpusa import checks, latency
from gpusa.annealer import Annealer
from gpusa.checks import RowError
from gpusa.cli import kernels, plots, shared
from gpusa.cli.flags import ORDER_BUDGET_MS
from gpusa.cli.shell import print_json, print_table, say
from gpusa.instance import MAX_INSTANCES, Instance
from gpusa.plan import Plan
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.readers.queues import read_queue
from gpusa.search.effort import Effort

SHOWN_INSTANCES, SHOWN_BATCHES, SHOWN_REQUESTS = 8, 20, 8
TITLES = {
    "sjf": "shortest first",
    "fcfs": "FCFS",
    "edf": "earliest deadline",
    "prefix": "sorted by prefix",
}
HIGHER_WEIGHT, NOTABLE = 8.0, 0.01  # so many times the weight, if it meets this share more


def run(options: argparse.Namespace) -> None:
    plots.check(options.plot)
    count = 1 if options.instances is None else options.instances
    checks.whole("--instances", count, 1, MAX_INSTANCES)
    keywords = shared.search_keywords(options) | shared.engine_keywords(options)
    keywords |= {"instances": [Instance(kv_tokens=options.kv_tokens)] * count}
    keywords |= {"assign": options.assign, "chains": options.chains}
    effort = {name: keywords.pop(name) for name in ("budget_ms", "steps")}
    if keywords["engine"] and options.budget_ms is None and options.steps is None:
        effort["budget_ms"] = ORDER_BUDGET_MS
    Effort.of(**effort)
    model = latency.resolve(options.model)
    annealer = Annealer(model, **keywords)

    with kernels.compiling():
        queue, others, batch_file = _read(options, annealer, count)
        backend = annealer.prepare(queue)
    began = time.monotonic()
    plan = annealer.schedule(queue, **effort)
    took_ms = 1000 * (time.monotonic() - began)
    say(f"planned {len(queue):,} requests in {took_ms:.1f} ms on the {backend} backend")
    say(f"model {options.model}")
    if options.out:
        say(f"saved {', '.join(batch_file.write(options.out, plan, count))}")

    if options.json:
        _print_json(options, plan, others, keywords["engine"] is None)
    else:
        names = batch_file.names if batch_file else queue.ids
        _print(plan, others, names, count, keywords["engine"] is None)
    if keywords["engine"] and plan.attainment < 1 - NOTABLE:
        weight = min(HIGHER_WEIGHT * max(options.attainment_weight, 1), 100)
        keywords["attainment_weight"] = weight
        keener = Annealer(model, **keywords)
        other = keener.schedule(queue, **{k: v and v // 4 for k, v in effort.items()})
        if other.attainment > plan.attainment + NOTABLE:
            say(
                f"--attainment-weight {weight:g} would meet {other.attainment:.1%}, with a mean "
                f"e2e of {other.mean_e2e_ms / 1e3:.2f} s"
            )
    if options.plot:
        plots.timeline(options.plot, {"gpusa": plan, TITLES["sjf"]: others["sjf"]})


def _read(
    options: argparse.Namespace, annealer: Annealer, instances: int
) -> tuple[Queue, dict[str, Plan], Any]:
    """(The queue, its baselines, its batch file if it is one). The baselines are made here so that
    a request that no engine can run is reported by its line."""
    if options.tokenizer is None and options.out is None:

        def build(**columns: Any) -> tuple[Queue, dict[str, Plan], None]:
            queue = Queue(**columns, block_tokens=options.block_tokens)
            return queue, annealer.baselines(queue), None

        return read_queue(options.queue, build, MAX_REQUESTS)

    from gpusa.cli.batch_file import BatchFile, out_paths  # slow to import

    for path in out_paths(options.out, instances) if options.out else ():
        shared.check_writable(path, options.queue)
    file = BatchFile(options)
    try:
        return file.queue, annealer.baselines(file.queue), file
    except RowError as error:
        raise file.restated(error) from None


def _figures(plan: Plan) -> dict[str, float]:
    end = float(plan.finish_ms.max()) if len(plan.order) else 0.0
    return {"g": plan.g, "attainment": plan.attainment, "mean_e2e_ms": plan.mean_e2e_ms} | {
        "finish_ms": end
    }


def _print_json(
    options: argparse.Namespace, plan: Plan, others: Mapping[str, Plan], batched: bool
) -> None:
    def rows(instance: int | None) -> dict[str, Any]:
        batches = plan.batches(instance)
        order = {"order": [row for batch in batches for row in batch]}
        return {"batches": batches} if batched else order

    spread = {"instances": list(map(rows, range(options.instances or 0)))}
    compared = {"baselines": {name: _figures(other) for name, other in others.items()}}
    compared["model"] = options.model
    print_json(_figures(plan) | (spread if options.instances else rows(None)) | compared)


def _print(
    plan: Plan, others: Mapping[str, Plan], names: Sequence[Any], instances: int, batched: bool
) -> None:
    for k in range(min(instances, SHOWN_INSTANCES)):
        if instances > 1:
            print(f"instance {k} of {instances}")
        batches = plan.batches(k)
        if batches and not batched:
            (order,), size = batches, -(-len(batches[0]) // SHOWN_REQUESTS)
            batches = [order[first : first + size] for first in range(0, len(order), size)]
        _print_batches("batch" if batched else "part", names, plan, batches)
    named = {"gpusa": plan} | {TITLES[name]: other for name, other in others.items()}
    print_table(
        ("plan", "G (1/s)", "met", "attainment", "mean e2e (s)", "ends (s)"),
        (
            (
                name,
                f"{p.g:.5g}",
                int(p.met.sum()),
                f"{p.attainment:.1%}",
                *(f"{_figures(p)[key] / 1e3:.2f}" for key in ("mean_e2e_ms", "finish_ms")),
            )
            for name, p in named.items()
        ),
    )


def _print_batches(title: str, ids: Sequence[Any], plan: Plan, batches: list[list[int]]) -> None:
    met = plan.met.tolist()
    rows: list[tuple[object, ...]] = []
    for number, batch in enumerate(batches[:SHOWN_BATCHES], 1):
        names = [f"{ids[row]}{'' if met[row] else '*'}" for row in batch[:SHOWN_REQUESTS]]
        listed = " ".join(names) + (" ..." if len(batch) > SHOWN_REQUESTS else "")
        start, end = plan.start_ms[batch[0]] / 1e3, plan.finish_ms[batch].max() / 1e3
        hits = sum(met[row] for row in batch)
        rows.append((number, f"{start:.2f}", f"{end:.2f}", f"{hits}/{len(batch)}", listed))
    if len(batches) > SHOWN_BATCHES:
        rows.append(
            ("...", "", "", "", f"{len(batches) - SHOWN_BATCHES:,} more; --json has them all")
        )
    last = "requests (* misses its SLO)"
    print_table((title, "start (s)", "end (s)", "met", last), rows, left=last)
