"""What the live benchmarks share: real vLLM servers at a GPU's speed, and loads to send them."""

import asyncio
import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from gpusa.client.endpoint import connect
from gpusa.online import freeze_heap
from gpusa.simulation.replaying import replay, slo_fields

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import servers

BLOCK, WEIGHT = 32, 8


@contextlib.contextmanager
def workshop():
    """(an ExitStack for servers, a folder that holds the model)."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        yield stack, servers.save_model(Path(folder), layers=1, hidden=128)


def start(stack, folder, s, stock_budget=None, *more):
    """A hooked server, which is told nothing of the engine, or a stock one with this budget."""
    flags = [
        *("--max-num-seqs", s.slots, "--max-num-batched-tokens", stock_budget or s.budget),
        *("--block-size", BLOCK, "--num-gpu-blocks-override", s.kv_tokens // BLOCK + 1),
        *("--disable-uvicorn-access-log", *(() if stock_budget else servers.HOOK), *more),
    ]
    log, timing = Path(tempfile.mkstemp(".log", dir=folder)[1]), {"model": s.model_file()}
    settings = {"attainment_weight": WEIGHT}
    return stack.enter_context(servers.timed_server(folder, log, timing, *flags, gpusa=settings))


def bench_serve(server, folder, rate, *more):
    """vLLM's own benchmark client, called from Python since the CPU build has no `vllm` command.
    Returns its result's file."""
    script = (
        "import vllm.benchmarks.serve as b, vllm.utils.argparse_utils as a;"
        "p = a.FlexibleArgumentParser(); b.add_cli_args(p); b.main(p.parse_args())"
    )
    flags = [
        *("--base-url", server.url, "--model", "tiny", "--tokenizer", folder),
        *("--dataset-name", "random", "--random-input-len", 1200, "--random-output-len", 100),
        *("--random-range-ratio", 0.8, "--num-prompts", 300, "--request-rate", rate),
        *("--save-result", "--result-dir", folder, "--result-filename", f"{rate}.json", *more),
    ]
    command, environment = [sys.executable, "-c", script], os.environ | servers.VLLM_ENVIRONMENT
    subprocess.run([*command, *map(str, flags)], env=environment, check=True, stdout=sys.stderr)
    return folder / f"{rate}.json"


def unknown_length(arrival):
    """The request ends by an end-of-sequence token, long before its `max_tokens`."""
    fields = slo_fields(arrival)["vllm_xargs"] | {"timed_output_len": arrival.output_len}
    return {"vllm_xargs": fields, "ignore_eos": False, "max_tokens": 16_383 - arrival.input_len}


def using(targets, work):
    """Run `work(endpoints)` with a connection to each server."""

    async def run():
        async with contextlib.AsyncExitStack() as stack:
            return await work([await stack.enter_async_context(connect(t.url)) for t in targets])

    freeze_heap()  # or the client's pauses would count as the servers' latency
    return asyncio.run(run())


async def send_each(loads, extra, endpoints):
    """Side by side: a timed server sleeps through most of each step."""
    pairs = zip(endpoints, loads, strict=True)
    return await asyncio.gather(*(replay([one], load, extra) for one, load in pairs))
