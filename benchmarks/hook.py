"""The vLLM hook against the stock scheduler, on timed servers. Needs vLLM's environment."""

import asyncio
import json
import random
import subprocess
import sys
import time
from statistics import fmean

import live
import scenarios
from common import arguments
from live import servers

from gpusa.cli.shell import print_table
from gpusa.client.replaying import slo_fields
from gpusa.simulation.run import simulate

# The best rival's goodput, from `online.py`.
RATES = {"bursts": 4.01, "chat": 8.89, "memory": 3.18, "paper": 2.56}
BUDGETS, WEIGHT, BLOCK = (512, 2048, 8192), 8, 32


def start(stack, folder, s, hooked, budget=None, stream_interval=32):
    """The hook is told nothing of the engine. Between a stream's first token and its last, the
    front end sends few events, which spares the two cores and moves neither."""
    flags = [
        *("--max-num-seqs", s.slots, "--max-num-batched-tokens", budget or s.budget),
        *("--block-size", BLOCK, "--num-gpu-blocks-override", s.kv_tokens // BLOCK + 1),
        *("--stream-interval", stream_interval, "--no-enable-prefix-caching"),
        *(servers.HOOK if hooked else ()),
    ]
    log, timing = folder / f"{s.name}-{time.monotonic_ns()}.log", {"model": s.model_file()}
    server = servers.timed_server(folder, log, timing, *flags, gpusa={"attainment_weight": WEIGHT})
    stack.enter_context(server)
    return server.ready().planning() if hooked else server.ready()


def unknown_length(arrival):
    """The request ends by an end-of-sequence token, long before its `max_tokens`."""
    fields = slo_fields(arrival)["vllm_xargs"] | {"timed_output_len": arrival.output_len}
    return {"vllm_xargs": fields, "ignore_eos": False, "max_tokens": 16_383 - arrival.input_len}


def under_load(s, factor, requests, hooked):
    """Neither the servers nor the simulations know any length beforehand."""
    arrivals = s.load(factor * RATES[s.name], s.skips[0], requests)[0]

    def attained(policy, **changes):
        setup = s.setup({"attainment_weight": WEIGHT}, **changes)
        return simulate(arrivals, policy, setup)["attainment"]

    budgets = [budget for budget in BUDGETS if budget <= s.budget]
    best = max(budgets, key=lambda budget: attained("fcfs", token_budget=budget))
    rival = max(
        *(attained(name, token_budget=b) for name in ("fcfs", "sjf", "scorpio") for b in budgets),
        *(attained("qoserve", qoserve_chunk=chunk) for chunk in (128, 512, 2048)),
    )
    simulated = attained("anneal") if hooked else attained("fcfs", token_budget=best)
    with live.workshop(layers=1, hidden=128) as (stack, folder):
        server = start(stack, folder, s, hooked, None if hooked else best)
        report = live.send([server], arrivals, unknown_length)
        failed = len(arrivals) - report["finished"] + server.metric("gpusa_fallbacks_total")
    name = "hook" if hooked else f"stock, {best} tokens"
    figures = (f"{x:.3f}" for x in (report["attainment"], simulated, rival, report["g"]))
    print(s.name, factor, name, *figures, int(failed), file=sys.stderr, flush=True)
    return s.name, factor, name, report["attainment"], simulated, rival, report["g"], int(failed)


def without_pressure(s):
    """Light load, saturation with no SLOs, and a short prompt behind a long one."""
    with live.workshop(layers=1, hidden=128) as (stack, folder):
        pair = [start(stack, folder, s, hooked) for hooked in (False, True)]
        light, burst = s.load(1, s.skips[0], 60)[0], s.load(1e3, s.skips[0], 600)[0]

        def no_slo(arrival):
            return unknown_length(arrival) | {
                "vllm_xargs": {"timed_output_len": arrival.output_len}
            }

        async def both(endpoints, load, extra):
            return await asyncio.gather(*(live.replay([e], load, extra) for e in endpoints))

        stock, hook = live.using(pair, lambda e: both(e, light, unknown_length))
        print(
            f"light load: mean latency {hook['mean_e2e_ms'] / stock['mean_e2e_ms']:.3f} of stock's"
        )
        stock, hook = (live.send([server], burst, no_slo) for server in pair)
        print(f"saturation: throughput {stock['seconds'] / hook['seconds']:.3f} of stock's")

        async def overtake(endpoints):
            long = asyncio.create_task(endpoints[0].complete(8000, 2))
            await asyncio.sleep(0.1)
            short = await endpoints[0].complete(30, 2, vllm_xargs={"slo_ttft_ms": 400})
            await long
            return short.ttft_ms

        for name, server in zip(("stock", "hook"), pair, strict=True):
            ttft = fmean(live.using([server], overtake) for _ in range(5))
            print(f"{name}: TTFT of 30 tokens behind 8,000 is {ttft:.0f} ms")


def counts_agree(s, requests=300):
    """vLLM's own benchmark client, which is called from Python since the CPU build has no `vllm`."""
    script = (
        "import sys, vllm.benchmarks.serve as b, vllm.utils.argparse_utils as a;"
        "p = a.FlexibleArgumentParser(); b.add_cli_args(p); b.main(p.parse_args())"
    )
    with live.workshop(layers=1, hidden=128) as (stack, folder):
        server, slo = start(stack, folder, s, True), {"slo_ttft_ms": 1000, "slo_tpot_ms": 30}
        flags = [
            *("--base-url", server.url, "--model", "tiny", "--tokenizer", folder),
            *("--dataset-name", "random", "--random-input-len", 1200, "--random-output-len", 100),
            *("--random-range-ratio", 0.8, "--num-prompts", requests, "--request-rate", 11),
            *("--goodput", "ttft:1000", "tpot:30", "--save-result", "--result-dir", folder),
            *("--result-filename", "result.json"),
            *("--extra-body", json.dumps({"vllm_xargs": slo | {"slo_class": "bench"}})),
        ]
        command = [sys.executable, "-c", script, *map(str, flags)]
        subprocess.run(command, check=True, capture_output=True, timeout=600)
        result = json.loads((folder / "result.json").read_text())
        time.sleep(3)  # the engine's process publishes its metrics now and then
        met = server.metric("gpusa_requests_total", 'outcome="met"', 'slo_class="bench"')
        total = server.metric("gpusa_requests_total", 'slo_class="bench"')
    theirs = result["request_goodput"] / result["request_throughput"]
    print(f"met: {theirs:.3f} by vllm bench serve, {met / total:.3f} by the hook")


if __name__ == "__main__":
    options = arguments(
        __doc__, "data", requests=1500, scenarios=",".join(RATES), only="hook,stock,light,counts"
    )
    random.seed(0)
    cases, parts = scenarios.read(options.data), options.only.split(",")
    rows = [
        under_load(cases[name], factor, options.requests, kind == "hook")
        for name in options.scenarios.split(",")
        for factor in (1, 1.5)
        for kind in ("hook", "stock")
        if kind in parts
    ]
    print_table(
        ("scenario", "load", "server", "attains", "simulated", "best rival", "G", "failures"),
        ([f"{x:.3f}" if isinstance(x, float) else x for x in row] for row in rows),
    )
    if "light" in parts:
        without_pressure(cases["chat"])
    if "counts" in parts:
        counts_agree(cases["chat"])
