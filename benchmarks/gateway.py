"""The gateway against round-robin and least-loaded, each before a pair of timed servers of its own.
Needs vLLM's environment."""

import asyncio
import itertools
import threading
from collections import Counter
from functools import partial

import live
import scenarios
from common import arguments, slowed
from live import servers

from gpusa.cli.shell import print_table, say
from gpusa.online import Slo

POLICIES = "round-robin", "least-loaded", "gateway"
STOCK_BUDGET = 2048
# Requests a second for a pair. At capacity, round-robin misses 15 to 30% of the SLOs.
LOADS = {
    "stock": {"light": 2, "capacity": 10, "overload": 14},
    "hooked": {"light": 2, "capacity": 14, "overload": 20},
    "mixed": {"capacity": 7},
}
MOONCAKE_RATE, MOONCAKE_SLO = 3.5, Slo(ttft_ms=3000, tpot_ms=50)
INTERVAL = 4  # tokens an event, so that two cores can carry six servers


class Balancer:
    """The rivals choose in the client, so they pay for no proxy."""

    def __init__(self, endpoints, by_load):
        self._active, self._turns = dict.fromkeys(endpoints, 0), itertools.cycle(endpoints)
        self._by_load = by_load

    async def complete(self, *arguments, **fields):
        endpoint = next(self._turns)
        if self._by_load:
            endpoint = min((endpoint, *self._active), key=self._active.get)
        self._active[endpoint] += 1
        timed = await endpoint.complete(*arguments, **fields)
        self._active[endpoint] -= 1
        return timed


def start_gateway(stack, folder, s, engines):
    flags = "--max-num-seqs", s.slots, "--kv-tokens", s.kv_tokens
    log = folder / f"gateway-{engines[0].port}.log"
    return stack.enter_context(servers.gateway_server(engines, log, *flags)).ready()


def race(rivals, gateway, arrivals, in_turn):
    """Side by side, or `in_turn` where six planners would starve two cores."""

    async def send(ends):
        targets = Balancer(ends[:2], False), Balancer(ends[2:4], True), ends[4]
        turns = [[target] for target in targets] if in_turn else [targets]
        return [
            report
            for turn in turns
            for report in await live.send_each([arrivals] * len(turn), live.unknown_length, turn)
        ]

    return live.using([*rivals, gateway], send)


def conversations(cases):
    """Mooncake's requests that fit the servers, and share more than the system prompt."""
    arrivals = cases["mooncake"]._replace(max_len=16_000).load(1, 0, None)[0]
    turns = Counter(arrival.prefix.hash_ids[:2] for arrival in arrivals)
    kept = [arrival for arrival in arrivals if turns[arrival.prefix.hash_ids[:2]] > 1]
    stretch = 1000 * len(kept) / MOONCAKE_RATE / kept[-1].at_ms
    return [a._replace(at_ms=a.at_ms * stretch, slo=MOONCAKE_SLO) for a in kept]


def compare(cases, kind, seconds):
    s = cases["bursts"]
    slow = s._replace(name="slow", model=slowed(s.model, 2)) if kind == "mixed" else s
    budget = None if kind == "hooked" else STOCK_BUDGET
    loads = {
        name: s.load(rate, 1500 + 1000 * k, round(seconds * rate))[0]
        for k, (name, rate) in enumerate(LOADS[kind].items())
    } | ({"Mooncake": conversations(cases)} if kind == "stock" else {})
    with live.workshop() as (stack, folder):
        flags = "--stream-interval", INTERVAL
        engines = [live.start(stack, folder, one, budget, *flags) for one in (s, slow) * 3]
        for engine in engines:
            engine.ready().planning() if kind == "hooked" else engine.ready()
        gateway = start_gateway(stack, folder, s, engines[4:])
        for name, arrivals in loads.items():
            reports = race(engines[:4], gateway, arrivals, kind == "hooked")
            cells = [f"{r['attainment']:.3f} / {r['g'] / reports[0]['g']:.2f}" for r in reports]
            finished = f"{reports[2]['finished']}/{len(arrivals)}"
            say(str(row := (kind, name, *cells, finished)))
            yield row


def cpu_for_a_token(gateway):
    async def streams(endpoints):
        return await asyncio.gather(*(endpoints[0].complete(30, 600) for _ in range(64)))

    for _ in range(2):
        before = sum(gateway.process.cpu_times()[:2])
        tokens = sum(reply.output_len for reply in live.using([gateway], streams))
        spent = sum(gateway.process.cpu_times()[:2]) - before
    print(f"{1e6 * spent / tokens:.1f} us of CPU for each token, at 64 streams")


def kill_and_restart(engine, gateway, s):
    def restart():
        engine.kill()
        engine.start()

    threading.Timer(5, restart).start()
    arrivals = s.load(5, 1500, 300)[0]
    (report,) = live.using([gateway], partial(live.send_each, [arrivals], live.unknown_length))
    print(f"killed and restarted: {report['finished']} of 300 answered; errors {report['errors']}")
    print(f"it served {engine.ready().metric('vllm:request_success_total'):.0f} after its restart")


if __name__ == "__main__":
    options = arguments(__doc__, "data", seconds=60, only="stock,hooked,mixed,costs")
    cases, parts = scenarios.read(options.data), options.only.split(",")
    rows = [row for kind in LOADS if kind in parts for row in compare(cases, kind, options.seconds)]
    print("attainment / G over round-robin's")
    print_table(("backends", "load", *POLICIES, "finished"), rows)
    if "costs" in parts:
        with live.workshop() as (stack, folder):
            s = cases["bursts"]
            pair = [live.start(stack, folder, s, STOCK_BUDGET) for _ in range(2)]
            gateway = start_gateway(stack, folder, s, [engine.ready() for engine in pair])
            cpu_for_a_token(gateway)
            kill_and_restart(pair[0], gateway, s)
