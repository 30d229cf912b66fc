"""The gateway against round-robin, on two live CPU servers. Needs vLLM's environment."""

import asyncio
import threading
from statistics import median

import live
from common import arguments
from live import servers


def overload(engines, gateway, options):
    capacity, runs = live.capacity(engines, options.traces), []
    live.capacity([gateway], options.traces)  # so that it has learned the engines' speed
    for part in range(options.runs):
        # Measured only once, at a moment when the machine is slow, it would give no overload.
        capacity = max(capacity, live.capacity(engines, options.traces))
        arrivals = live.scaled_mix(options.traces, options.requests, capacity, part, 2)
        runs.append(
            {"round-robin": live.send(engines, arrivals), "gateway": live.send([gateway], arrivals)}
        )
        live.say_run(runs[-1])
    live.print_runs(runs, "round-robin")
    return capacity


def light_load(engines, gateway):
    async def rounds(endpoints):
        times = [], []
        for turn in range(300):
            await asyncio.sleep(0.02)
            target = 2 if turn % 2 else turn // 2 % 2
            times[turn % 2].append((await endpoints[target].complete(32, 2)).ttft_ms)
        return map(median, times)

    direct, through = live.using([*engines, gateway], rounds)
    print(f"light load: median TTFT is {direct:.1f} ms direct, {through:.1f} ms by the gateway\n")


def kill(engines, gateway, options, capacity):
    threading.Timer(100 / capacity, engines[0].kill).start()
    report = live.send([gateway], live.scaled_mix(options.traces, 300, capacity, 9, 2))
    print(f"one engine killed under load: {report['finished']} of 300 answered; {report['errors']}")


if __name__ == "__main__":
    options = arguments(__doc__, "traces", requests=1500, runs=3)
    with live.workshop() as (stack, folder):
        started = [
            live.start_vllm(stack, folder, f"e{k}", VLLM_CPU_OMP_THREADS_BIND=str(k))
            for k in (0, 1)
        ]
        engines = [server.ready() for server in started]
        gateway = stack.enter_context(
            servers.gateway_server(engines, folder / "gateway.log", *live.LIMITS)
        ).ready()
        capacity = overload(engines, gateway, options)
        light_load(engines, gateway)
        kill(engines, gateway, options, capacity)
