"""The vLLM hook against the stock scheduler, on timed servers. Needs vLLM's environment."""

import asyncio
import contextlib
import json
import time
from functools import partial
from itertools import product
from typing import NamedTuple

import live
import numpy as np
import scenarios
from common import arguments
from live import WEIGHT, send_each, unknown_length
from online import RIVALS, variants

from gpusa.cli.shell import print_table, say
from gpusa.readers.traces import Trace
from gpusa.simulation.run import simulate

# Requests a second, at which the best rival meets about 90% of the SLOs for a few minutes.
RATES = {"bursts": 4.01, "chat": 8.89, "memory": 3.18, "paper": 2.56}
FACTORS, SLICE_ROWS = (1, 1.5), 500
SIDE_BY_SIDE = 3  # more servers would starve two cores


def start(stack, folder, s, stock_budget=None):
    """Between a stream's first token and its last the front end sends few events, which spares the
    CPU and moves neither."""
    flags = "--stream-interval", 32, "--no-enable-prefix-caching"
    return live.start(stack, folder, s, stock_budget, *flags)


class Slice(NamedTuple):
    """What one server is sent."""

    scenario: scenarios.Scenario
    number: int  # 0 is where the scenario's own slices begin
    seconds: int

    def load(self, factor):
        s, rate = self.scenario, RATES[self.scenario.name]
        skip = s.skips[factor > 1] + self.number * SLICE_ROWS
        return s.load(factor * rate, skip, round(self.seconds * rate))[0]

    def simulated(self, factor, policy, **changes):
        """The heavier load follows the lighter one, whose lengths have then been seen."""
        seen = {}
        for name, _ in self.scenario.slos * (factor > 1):
            rows = [a for a in self.load(1) if a.task_class == name]
            at, _, inputs, outputs, *_ = zip(*rows, strict=True)
            seen[name] = Trace(*map(np.array, (at, inputs, outputs)), {})
        setup = self.scenario.setup({"attainment_weight": WEIGHT}, history=seen, **changes)
        return simulate(self.load(factor), policy, setup)["attainment"]

    def best(self, factor, policies):
        """(attainment, settings) of the best of these on this very slice."""
        return max(
            (self.simulated(factor, policy, **dict(variant)), variant)
            for policy in policies
            for variant in variants(self.scenario, policy)
        )


def serve(runs):
    """{(slice, kind, factor): report}. The servers run side by side, since they sleep through most
    of each step."""
    reports = {}
    with live.workshop() as (stack, folder):
        started = [start(stack, folder, part.scenario, budget(part, kind)) for part, kind in runs]
        for server, (_, kind) in zip(started, runs, strict=True):
            server.ready().planning() if kind == "hook" else server.ready()
        for factor in FACTORS:
            loads = [part.load(factor) for part, _ in runs]
            results = live.using(started, partial(send_each, loads, unknown_length))
            for (part, kind), report in zip(runs, results, strict=True):
                reports[part, kind, factor] = report
                say(f"{part.scenario.name} {part.number} {factor} {kind}: {report}")
        say(f"{sum(server.metric('gpusa_fallbacks_total') for server in started):.0f} fallbacks")
    return reports


def budget(part, kind):
    return None if kind == "hook" else dict(part.best(1, ["fcfs"])[1])["token_budget"]


def under_load(cases, kinds, slices, seconds):
    parts = {s: [Slice(s, number, seconds) for number in range(slices)] for s in cases}
    runs, reports = [(part, kind) for kind in kinds for s in cases for part in parts[s]], {}
    for first in range(0, len(runs), SIDE_BY_SIDE):
        reports |= serve(runs[first : first + SIDE_BY_SIDE])

    def figures(part, kind, factor):
        report, tokens = reports[part, kind, factor], budget(part, kind)
        own = {"policy": "fcfs", "token_budget": tokens} if tokens else {"policy": "anneal"}
        shares = report["attainment"], part.simulated(factor, **own), part.best(factor, RIVALS)[0]
        lead = (shares[0] - shares[2]) * report["requests"]
        return *shares, lead, report["longest_wait_ms"], report["requests"] - report["finished"]

    def row(s, factor, kind):
        *shares, leads, waits, failed = np.array(
            [figures(part, kind, factor) for part in parts[s]]
        ).T
        by_slice = " ".join(f"{round(lead):+}" for lead in leads)
        means = (f"{x.mean():.3f}" for x in shares)
        return s.name, factor, kind, *means, by_slice, f"{waits.max() / 1000:.0f}", failed.sum()

    header = "scenario", "load", "server", "attains", "simulated", "best rival", "more met"
    print_table(
        (*header, "longest wait (s)", "failed"),
        (row(*key) for key in product(cases, FACTORS, kinds)),
    )


@contextlib.contextmanager
def stock_and_hook(s):
    with live.workshop() as (stack, folder):
        stock, hook = start(stack, folder, s, s.budget), start(stack, folder, s)
        yield (stock.ready(), hook.ready().planning()), folder


def no_slo(arrival):
    return unknown_length(arrival) | {"vllm_xargs": {"timed_output_len": arrival.output_len}}


def compare(pair, s):
    """Light load, and saturation with no SLOs."""
    light = s.load(1, s.skips[0], 30)[0]
    stock, hook = live.using(pair, partial(send_each, [light] * 2, unknown_length))
    print(f"light load: mean latency {hook['mean_e2e_ms'] / stock['mean_e2e_ms']:.3f} of stock's")
    for count, skip in (500, 0), (500, 500), (500, 1000), (1500, 0):
        burst = s.load(1e3, s.skips[0] + skip, count)[0]
        stock, hook = live.using(pair, partial(send_each, [burst] * 2, no_slo))
        print(f"{count} at once: throughput {stock['seconds'] / hook['seconds']:.3f} of stock's")


def behind_a_long_prompt(pair):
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
    every = {"scenarios": ",".join(RATES), "only": "hook,stock,compare,overtake"}
    options = arguments(__doc__, "data", seconds=120, slices=1, **every)
    cases, parts = scenarios.read(options.data), options.only.split(",")
    if kinds := [kind for kind in parts if kind in ("hook", "stock")]:
        chosen = [cases[name] for name in options.scenarios.split(",")]
        under_load(chosen, kinds, options.slices, options.seconds)
    if "compare" in parts:
        with stock_and_hook(cases["chat"]) as (pair, folder):
            compare(pair, cases["chat"])
            counts_agree(pair[1], folder)
    if "overtake" in parts:  # on the slowest engine, since a fast one would be in time anyway
        with stock_and_hook(cases["paper"]) as (pair, _):
            behind_a_long_prompt(pair)
