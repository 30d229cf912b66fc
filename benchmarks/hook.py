"""The vLLM hook against the stock scheduler, on live CPU servers. Needs vLLM's environment."""

import asyncio
import itertools
import os
import random
import time
from collections import Counter
from statistics import median

import live
import numpy as np
from common import arguments
from live import servers

from gpusa.cli.shell import print_table, say
from gpusa.client import profiling
from gpusa.client.endpoint import session
from gpusa.online.options import Options
from gpusa.simulation.run import Setup, simulate


def overload(stock, hook, priority, folder, options):
    grid = profiling.points((1, 4, 16, 64), (32, 128, 448))
    model, quality = live.using([stock], lambda e: profiling.profile(e[0], *grid, 32, 1))
    model.save(path := folder / "latency.json")
    print(f"profile: {model}, {quality}")
    setup = Setup(
        Options(), str(path), slots=live.SLOTS, token_budget=live.TOKEN_BUDGET, length_error=0.0
    )

    def shortest_first(arrival):
        alone = model.prefill_ms(1, arrival.input_len) + model.decode_ms(
            1, arrival.input_len, arrival.output_len
        )
        return {"priority": round(10 * alone)}

    rate = live.overload_rate([stock], options.traces)
    for server in (hook, priority):
        live.overload_rate([server], options.traces)  # the same warm-up for all
    runs = []
    for part in range(options.runs):
        arrivals = live.scaled_mix(options.traces, options.requests, rate, part)
        runs.append(
            {
                "stock": live.send([stock], arrivals),
                "hook": live.send([hook], arrivals),
                "priority, shortest first": live.send([priority], arrivals, shortest_first),
                "stock, simulated": simulate(arrivals, "fcfs", setup),
                "hook, simulated": simulate(arrivals, "anneal", setup),
            }
        )
        say(
            str(
                {
                    name: (round(r["attainment"], 2), round(r["g"], 4))
                    for name, r in runs[-1].items()
                }
            )
        )
    print(f"{options.requests} requests at {rate:.1f} a second")
    live.print_runs(runs, "stock")


def light_load(stock, hook):
    """Two clients that each wait for their answer, so that any delay costs throughput."""

    async def rounds(endpoints):
        async def client(endpoint, length):
            for _ in range(2):
                await endpoint.complete(100, length)

        ratios = []
        for turn in range(30):
            seconds = {}
            for k in (turn % 2, 1 - turn % 2):
                await asyncio.sleep(0.2)
                began = time.perf_counter()
                await asyncio.gather(client(endpoints[k], 24), client(endpoints[k], 33))
                seconds[k] = time.perf_counter() - began
            ratios.append(seconds[0] / seconds[1])
        return median(ratios)

    print(
        f"light load: the hook's throughput is {live.using([stock, hook], rounds):.3f} of stock's\n"
    )


def soak(hook, requests=5000):
    engine = next(process for process in hook.family() if "EngineCore" in process.name())
    before = {
        o: hook.metric("gpusa_requests_total", f'outcome="{o}"')
        for o in ("met", "missed", "aborted")
    }
    seen, memory = Counter(), []

    async def run(endpoints):
        numbers = iter(range(requests))

        async def client(http):
            for k in numbers:
                fields = {"slo_class": f"c{k}", "slo_ttft_ms": [k] if k % 20 == 1 else 5000}
                if k % 10:
                    timed = await endpoints[0].complete(8, 3, vllm_xargs=fields)
                    seen["failed" if timed.error else "answered"] += 1
                else:
                    body = endpoints[0].request(8, 2000, vllm_xargs=fields)
                    async with http.post(f"{hook.url}/v1/completions", json=body) as response:
                        await response.content.readany()
                        response.close()
                    seen["aborted"] += 1
                if k % 1000 == 999:
                    memory.append(f"{engine.memory_info().rss / 2**20:.1f}")

        async with session(120) as http:
            await asyncio.gather(*(client(http) for _ in range(160)))

    live.using([hook], run)
    time.sleep(3)
    counted = {
        o: hook.metric("gpusa_requests_total", f'outcome="{o}"') - n for o, n in before.items()
    }
    print(f"soak: the client saw {dict(seen)}; the hook counted {counted}")
    for name in (
        "gpusa_malformed_slos_total",
        "gpusa_fallbacks_total",
        "vllm:num_requests_running",
    ):
        print(f"  {name} {hook.metric(name):.0f}")
    print(f"  engine memory after each 1,000 (MiB): {', '.join(memory)}\n")


def step_overhead(folder):
    """The hook prefers short requests, so it admits in more steps, and those cost vLLM more."""
    os.environ.update(servers.VLLM_ENVIRONMENT)
    from rig import Rig

    rows = []
    for policy in ("fcfs", "priority"):
        rigs = [
            Rig(folder, name, slots=128, blocks=20_000, policy=policy)
            for name in (None, "gpusa_vllm.Scheduler")
        ]
        randoms, admitted = [random.Random(0) for _ in rigs], ([], [])
        for _, k, _ in itertools.product(range(100), (0, 1), range(20)):
            rig, rng = rigs[k], randoms[k]
            while len(rig.scheduler.waiting) < 1000:
                lengths = rng.randint(20, 1000), rng.randint(5, 400)
                rig.add(None, *lengths, {"slo_ttft_ms": rng.uniform(0, 2e4)})
            admitted[k].append(len(rig.step().scheduled_new_reqs))
            time.sleep(0.015)  # the model's turn, as long as the preset's shortest step
        for label, count, share in (
            ("all, median", None, 50),
            ("all, p99", None, 99),
            ("no admission, median", 0, 50),
            ("one admission, median", 1, 50),
        ):
            stock, hook = (
                np.percentile(
                    [ms for ms, n in zip(rig.schedule_ms, new, strict=True) if count in (None, n)],
                    share,
                )
                for rig, new in zip(rigs, admitted, strict=True)
            )
            rows.append((policy, label, f"{stock:.2f}", f"{hook:.2f}", f"{hook / stock - 1:+.1%}"))
    print("schedule() with 1,000 waiting and 128 slots")
    print_table(("policy", "steps", "stock (ms)", "hook (ms)", "added"), rows)


if __name__ == "__main__":
    options = arguments(__doc__, "traces", requests=600, runs=3, only="overload,light,soak,step")
    with live.workshop() as (stack, folder):
        if options.only != "step":
            flags = {
                "stock": (),
                "hook": servers.HOOK,
                "priority": ("--scheduling-policy", "priority"),
            }
            started = [
                live.start_vllm(stack, folder, name, *extra) for name, extra in flags.items()
            ]
            stock, hook, priority = (server.ready() for server in started)
            if "overload" in options.only:
                overload(stock, hook, priority, folder, options)
            if "light" in options.only:
                light_load(stock, hook)
            if "soak" in options.only:
                soak(hook)
            stack.close()
        if "step" in options.only:
            step_overhead(folder)
