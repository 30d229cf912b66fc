"""The gateway against round-robin and least-loaded, before pairs of timed servers. Needs vLLM's
environment."""

import asyncio
import itertools
import math
import threading
from collections import Counter
from functools import partial

import live
import numpy as np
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


def race(engines, gateway, arrivals, first):
    """Before three pairs side by side, or before one pair in turn from the `first` policy."""

    async def send(ends):
        second = ends[2:4] if len(engines) > 2 else ends[:2]
        targets = Balancer(ends[:2], False), Balancer(second, True), ends[-1]
        if len(engines) > 2:
            return await live.send_each([arrivals] * len(targets), live.unknown_length, targets)
        reports = {}
        for k in np.roll(range(len(targets)), -first):
            reports[k] = await live.send_each([arrivals], live.unknown_length, [targets[k]])
        return [reports[k][0] for k in range(len(targets))]

    return live.using([*engines, gateway], send)


def conversations(cases):
    """Mooncake's requests that fit the servers, and share more than the system prompt."""
    arrivals = cases["mooncake"]._replace(max_len=16_000).load(1, 0, None)[0]
    turns = Counter(arrival.prefix.hash_ids[:2] for arrival in arrivals)
    kept = [arrival for arrival in arrivals if turns[arrival.prefix.hash_ids[:2]] > 1]
    stretch = 1000 * len(kept) / MOONCAKE_RATE / kept[-1].at_ms
    return [a._replace(at_ms=a.at_ms * stretch, slo=MOONCAKE_SLO) for a in kept]


def compare(cases, kind, seconds, names, count, pairs):
    """Six planners would starve two cores, so hooked backends are one pair, used in turn, as
    others are if `pairs` is 1. Each policy then goes first on as many slices as the others."""
    s, hooked = cases["bursts"], kind == "hooked"
    slow = s._replace(name="slow", model=slowed(s.model, 2)) if kind == "mixed" else s
    in_turn = hooked or pairs == 1
    count = len(POLICIES) * math.ceil(count / len(POLICIES)) if in_turn else count
    skips = [1500 + 1700 * (n % 3) + 570 * (n // 3) for n in range(count)]
    loads = {
        name: [s.load(rate, skip + 1000 * k, round(seconds * rate))[0] for skip in skips]
        for k, (name, rate) in enumerate(LOADS[kind].items())
    } | ({"Mooncake": [conversations(cases)]} if kind == "stock" else {})
    loads = {name: runs for name, runs in loads.items() if name in names}
    with live.workshop() as (stack, folder):
        flags = None if hooked else STOCK_BUDGET, "--stream-interval", INTERVAL
        engines = [
            live.start(stack, folder, one, *flags) for one in (s, slow) * (1 if in_turn else 3)
        ]
        for engine in engines:
            engine.ready().planning() if hooked else engine.ready()
        gateway = start_gateway(stack, folder, s, engines[-2:])
        if hooked:  # or the first policy alone would find the hooks with all to learn
            live.using(
                [gateway], partial(live.send_each, [s.load(8, 500, 160)[0]], live.unknown_length)
            )
        for name, runs in loads.items():
            races = [race(engines, gateway, arrivals, first) for first, arrivals in enumerate(runs)]
            met, g = (
                np.array([[r[key] for r in one] for one in races]) for key in ("attainment", "g")
            )
            g /= g[:, :1]
            say(f"{kind} {name}, by slice: {met.round(3).tolist()} {g.round(3).tolist()}")
            cells = map("{:.3f} / {:.3f}".format, met.mean(0), g.mean(0))
            yield (
                kind,
                name,
                *cells,
                f"{sum(r[2]['finished'] for r in races)}/{sum(map(len, runs))}",
            )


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
    every = {"only": "stock,hooked,mixed,costs", "loads": "light,capacity,overload,Mooncake"}
    options = arguments(__doc__, "data", seconds=60, slices=1, pairs=3, **every)
    cases, parts = scenarios.read(options.data), options.only.split(",")
    kinds, loads = [kind for kind in LOADS if kind in parts], options.loads.split(",")
    asked = options.seconds, loads, options.slices, options.pairs
    rows = [row for kind in kinds for row in compare(cases, kind, *asked)]
    print("attainment / G over round-robin's")
    print_table(("backends", "load", *POLICIES, "finished"), rows)
    if "costs" in parts:
        with live.workshop() as (stack, folder):
            s = cases["bursts"]
            pair = [live.start(stack, folder, s, STOCK_BUDGET) for _ in range(2)]
            gateway = start_gateway(stack, folder, s, [engine.ready() for engine in pair])
            cpu_for_a_token(gateway)
            kill_and_restart(pair[0], gateway, s)
