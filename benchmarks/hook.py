"""The vLLM hook against the stock scheduler, on timed servers. Needs vLLM's environment."""

import asyncio
import json
import time
from functools import partial
from operator import itemgetter

import live
import numpy as np
import scenarios
from common import arguments
from live import WEIGHT, send_each, unknown_length
from online import BUDGETS, variants

from gpusa.cli.shell import print_table, say
from gpusa.readers.traces import Trace
from gpusa.simulation.run import simulate

# The best rival's goodput, from `online.py`.
RATES = {"bursts": 4.01, "chat": 8.89, "memory": 3.18, "paper": 2.56}


def start(stack, folder, s, stock_budget=None):
    """Between a stream's first token and its last the front end sends few events, which spares the
    CPU and moves neither."""
    flags = "--stream-interval", 32, "--no-enable-prefix-caching"
    return live.start(stack, folder, s, stock_budget, *flags)


def load_of(s, factor, seconds):
    """(arrivals, what a server has seen before them). The heavier load follows the lighter one."""
    rate, second = factor * RATES[s.name], factor > 1
    arrivals = s.load(rate, s.skips[second], round(seconds * RATES[s.name]))[0]
    seen = {}
    for name, _ in s.slos * second:
        rows = [a for a in load_of(s, 1, seconds)[0] if a.task_class == name]
        at, _, inputs, outputs, *_ = zip(*rows, strict=True)
        seen[name] = Trace(*map(np.array, (at, inputs, outputs)), {})
    return arrivals, seen


def simulated(s, factor, seconds, policy, **changes):
    arrivals, seen = load_of(s, factor, seconds)
    setup = s.setup({"attainment_weight": WEIGHT}, history=seen, **changes)
    return simulate(arrivals, policy, setup)["attainment"]


def under_load(cases, kinds, seconds):
    """All the servers run side by side, since they sleep through most of each step. A kind that
    is named several times has as many servers."""

    def budgets(s):
        return [budget for budget in BUDGETS if budget <= s.budget]

    def stock(s, factor, budget):
        return simulated(s, factor, seconds, "fcfs", token_budget=budget)

    best = {s: max(budgets(s), key=partial(stock, s, 1)) for s in cases}
    keys, reports = [(s, kind) for s in cases for kind in kinds], {}
    with live.workshop() as (stack, folder):
        started = [start(stack, folder, s, None if k == "hook" else best[s]) for s, k in keys]
        for server, (_, kind) in zip(started, keys, strict=True):
            server.ready().planning() if kind == "hook" else server.ready()
        for factor in (1, 1.5):
            loads = [load_of(s, factor, seconds)[0] for s, _ in keys]
            results = live.using(started, partial(send_each, loads, unknown_length))
            for (s, kind), report in zip(keys, results, strict=True):
                reports.setdefault((s, factor, kind), []).append(report)
                say(f"{s.name} {factor} {kind}: {report}")
        fallbacks = sum(server.metric("gpusa_fallbacks_total") for server in started)

    def row(s, factor, kind):
        run = partial(simulated, s, factor, seconds)
        repeats = sorted(reports[s, factor, kind], key=itemgetter("attainment"))
        report = repeats[(len(repeats) - 1) // 2]
        rival = max(
            *(run(name, token_budget=b) for name in ("fcfs", "sjf", "scorpio") for b in budgets(s)),
            *(run("qoserve", **dict(variant)) for variant in variants(s, "qoserve")),
        )
        own = run("anneal") if kind == "hook" else stock(s, factor, best[s])
        figures = (f"{x:.3f}" for x in (report["attainment"], own, rival, report["g"]))
        name = kind if kind == "hook" else f"stock, {best[s]}"
        met = " ".join(f"{one['attainment'] * one['requests']:.0f}" for one in repeats)
        return s.name, factor, name, *figures, met, f"{report['finished']}/{report['requests']}"

    header = "scenario", "load", "server", "attains", "simulated", "best rival", "G", "met"
    print_table((*header, "finished"), (row(*key) for key in reports))
    print(f"{fallbacks:.0f} fallbacks")


def no_slo(arrival):
    return unknown_length(arrival) | {"vllm_xargs": {"timed_output_len": arrival.output_len}}


def compare(pair, s):
    """Light load, saturation with no SLOs, and a short prompt behind a long one."""
    light = s.load(1, s.skips[0], 30)[0]
    stock, hook = live.using(pair, partial(send_each, [light] * 2, unknown_length))
    print(f"light load: mean latency {hook['mean_e2e_ms'] / stock['mean_e2e_ms']:.3f} of stock's")
    for count, skip in (500, 0), (500, 500), (500, 1000), (1500, 0):
        burst = s.load(1e3, s.skips[0] + skip, count)[0]
        stock, hook = live.using(pair, partial(send_each, [burst] * 2, no_slo))
        print(f"{count} at once: throughput {stock['seconds'] / hook['seconds']:.3f} of stock's")

    async def overtake(endpoints):
        long = asyncio.create_task(endpoints[0].complete(8000, 2))
        await asyncio.sleep(0.03)
        short = await endpoints[0].complete(30, 2, vllm_xargs={"slo_ttft_ms": 400})
        await long
        return short.ttft_ms

    for name, server in zip(("stock", "hook"), pair, strict=True):
        ttft = max(live.using([server], overtake) for _ in range(3))
        print(f"{name}: TTFT of 30 tokens behind 8,000 is at most {ttft:.0f} ms")


def counts_agree(server, folder):
    fields = {"slo_ttft_ms": 1000, "slo_tpot_ms": 30, "slo_class": "bench"}
    flags = "--goodput", "ttft:1000", "tpot:30", "--extra-body", json.dumps({"vllm_xargs": fields})
    result = json.loads(live.bench_serve(server, folder, 11, *flags).read_text())
    time.sleep(3)  # the engine's process publishes its metrics now and then
    met = server.metric("gpusa_requests_total", 'outcome="met"', 'slo_class="bench"')
    total = server.metric("gpusa_requests_total", 'slo_class="bench"')
    theirs = result["request_goodput"] / result["request_throughput"]
    print(f"met: {theirs:.3f} by vllm bench serve, {met / total:.3f} by the hook")


if __name__ == "__main__":
    options = arguments(
        __doc__, "data", seconds=120, scenarios=",".join(RATES), only="hook,stock,compare"
    )
    cases, parts = scenarios.read(options.data), options.only.split(",")
    if kinds := [kind for kind in parts if kind in ("hook", "stock")]:
        under_load([cases[name] for name in options.scenarios.split(",")], kinds, options.seconds)
    if "compare" in parts:
        with live.workshop() as (stack, folder):
            chat = cases["chat"]
            pair = start(stack, folder, chat, chat.budget), start(stack, folder, chat)
            compare([pair[0].ready(), pair[1].ready().planning()], chat)
            counts_agree(pair[1], folder)
