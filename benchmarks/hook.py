"""The vLLM hook against the stock scheduler, on live CPU servers. Needs vLLM's environment."""

import asyncio
import itertools
import os
import random
import time
from collections import Counter
from functools import partial
from statistics import median

import drift
import live
import numpy as np
from common import arguments, slowed
from live import servers

from gpusa.cli.shell import print_table
from gpusa.client import profiling
from gpusa.client.endpoint import session
from gpusa.online.options import Options
from gpusa.simulation.run import Setup, simulate


def profiled(server):
    grid = profiling.points((1, 4, 16, 64), (32, 128, 448))
    model, quality = live.using([server], lambda e: profiling.profile(e[0], *grid, 32, 2))
    print(f"profile: {model}, {quality}")
    return model


def simulated(arrivals, policy, model, folder, slowness=1.0):
    path = folder / "latency.json"
    slowed(model, slowness).save(path)
    setup = Setup(
        Options(), str(path), slots=live.SLOTS, token_budget=live.TOKEN_BUDGET, length_error=0.0
    )
    return simulate(arrivals, policy, setup)


def shortest_first(model, arrival):
    inputs, outputs = arrival.input_len, arrival.output_len
    alone = model.prefill_ms(1, inputs) + model.decode_ms(1, inputs, outputs)
    return {"priority": round(10 * alone)}


def paired_run(stock, hook, priority, folder, probe, arrivals):
    """Simulations come as profiled, and again corrected for the machine's drift since then."""
    model, usual = probe.during(profiled, stock)
    run = {}
    for name, server, policy in (("hook", hook, "anneal"), ("stock", stock, "fcfs")):
        run[name], seconds = probe.during(live.send, [server], arrivals)
        print(f"{name}: the probe took {seconds / usual:.2f} times as long as in the profile")
        simulation = partial(simulated, arrivals, policy, model, folder)
        run[f"{name}, simulated"] = simulation()
        run[f"{name}, simulated with drift"] = simulation(seconds / usual)
    by_length = partial(shortest_first, model)
    return run | {"priority, shortest first": live.send([priority], arrivals, by_length)}


def overload(stock, hook, priority, folder, probe, options):
    """Runs count if stock attains under half: capacity taken in a slow spell gives no overload."""
    capacity, runs, overloaded = 0.0, [], []
    for part in range(options.runs + 2):
        capacity = max(capacity, live.capacity([stock], options.traces))
        arrivals = live.scaled_mix(options.traces, options.requests, capacity, part)
        runs.append(paired_run(stock, hook, priority, folder, probe, arrivals))
        live.say_run(runs[-1])
        overloaded = [run for run in runs if run["stock"]["attainment"] < 0.5]
        if len(overloaded) == options.runs:
            break
    print(f"stock attained under half in {len(overloaded)} of {len(runs)} runs")
    live.print_runs(overloaded or runs, "stock")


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
    before, seen, memory = Counter(), Counter(), []

    def outcomes():
        time.sleep(3)  # the engine's process publishes its metrics now and then
        names = "met", "missed", "aborted"
        return Counter({o: hook.metric("gpusa_requests_total", f'outcome="{o}"') for o in names})

    async def run(endpoints):
        before.update(outcomes())  # after the request that connecting sends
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
    counted = dict(outcomes() - before)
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
        calls = [np.array(rig.schedule_ms) for rig in rigs]
        for label, (stock, hook) in {
            "schedule(), median": map(np.median, calls),
            "schedule(), p99": (np.percentile(ms, 99) for ms in calls),
            "schedule() with one admission, median": (
                np.median(ms[np.equal(new, 1)]) for ms, new in zip(calls, admitted, strict=True)
            ),
            "all scheduler work in a step, mean": (np.mean(rig.step_ms) for rig in rigs),
        }.items():
            rows.append((policy, label, f"{stock:.2f}", f"{hook:.2f}", f"{hook / stock - 1:+.1%}"))
    print("With 1,000 waiting and 128 slots")
    print_table(("policy", "time of", "stock (ms)", "hook (ms)", "added"), rows)


if __name__ == "__main__":
    options = arguments(__doc__, "traces", requests=1500, runs=3, only="overload,light,soak,step")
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
            cores = live.spare_the_models_cores(stack, started)
            if "overload" in options.only:
                for server in started:
                    live.capacity([server], options.traces)  # the same warm-up for all
                overload(stock, hook, priority, folder, drift.Probe(stack, cores), options)
            if "light" in options.only:
                light_load(stock, hook)
            if "soak" in options.only:
                soak(hook)
            stack.close()
        if "step" in options.only:
            step_overhead(folder)
