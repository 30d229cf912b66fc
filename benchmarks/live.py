"""What the live benchmarks share: a tiny model on real CPU servers, and a scaled Azure mix."""

import asyncio
import contextlib
import sys
import tempfile
from pathlib import Path
from statistics import median

from common import azure_mix

from gpusa.cli.shell import print_table, say
from gpusa.client.endpoint import connect
from gpusa.client.replaying import replay, slo_fields
from gpusa.online import Slo

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import servers

# Lengths and the token budget are a quarter of those simulated.
SCALE, SLOTS, TOKEN_BUDGET = 4, 128, 512
LIMITS = "--max-num-seqs", SLOTS, "--max-num-batched-tokens", TOKEN_BUDGET
# Requests a second in the simulations: what the preset serves, and overload.
PRESET_CAPACITY, PRESET_RATE = 5, 7


@contextlib.contextmanager
def workshop(**shape):
    """(an ExitStack for servers, a folder that holds the model)."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        yield stack, servers.save_model(Path(folder), **shape)


def start_vllm(stack, folder, name, *flags, **environment):
    log = folder / f"{name}.log"
    return stack.enter_context(
        servers.vllm_server(folder, log, *LIMITS, "--dtype", "float32", *flags, **environment)
    )


def scaled_mix(traces, requests, capacity, part, engines=1, rate=PRESET_RATE):
    """The simulated overload, with the clock sped up to suit engines of this joint capacity."""
    speed = capacity / engines / PRESET_CAPACITY
    return [
        arrival._replace(
            input_len=-(-arrival.input_len // SCALE),
            output_len=-(-arrival.output_len // SCALE),
            slo=Slo(e2e / speed, ttft / speed, tpot * SCALE / speed),
        )
        for arrival in azure_mix(traces, requests, rate * speed * engines, part)
        for e2e, ttft, tpot in [arrival.slo]
    ]


def using(targets, work):
    """Run `work(endpoints)` with a connection to each server."""

    async def run():
        async with contextlib.AsyncExitStack() as stack:
            return await work([await stack.enter_async_context(connect(t.url)) for t in targets])

    return asyncio.run(run())


def send(targets, arrivals, extra=slo_fields):
    return using(targets, lambda endpoints: replay(endpoints, arrivals, extra))


def capacity(targets, traces):
    """Requests a second when all arrive at once: the better of two tries."""
    burst = scaled_mix(traces, 400, PRESET_CAPACITY, 10, rate=1000)
    found = 400 / min(send(targets, burst)["seconds"] for _ in range(2))
    say(f"capacity is {found:.1f} req/s")
    return found


def say_run(run):
    say(", ".join(f"{name}: {r['attainment']:.2f}, G {r['g']:.4f}" for name, r in run.items()))


def print_runs(runs, base):
    """`runs` has a {name: report} for each paired run."""

    def over_base(name, key):
        ratios = [run[name][key] / run[base][key] for run in runs]
        return f"{median(ratios):.2f} ({', '.join(f'{ratio:.2f}' for ratio in ratios)})"

    print_table(
        [
            "",
            "attainment",
            f"attainment / {base}: median (runs)",
            f"G / {base}: median (runs)",
            "finished",
        ],
        (
            [
                name,
                ", ".join(f"{run[name]['attainment']:.2f}" for run in runs),
                *(over_base(name, key) for key in ("attainment", "g")),
                sum(run[name]["finished"] for run in runs),
            ]
            for name in runs[0]
        ),
    )
