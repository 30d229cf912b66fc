"""An OpenAI batch file through `vllm run-batch` at a GPU's speed, as it is and as planned. Needs
vLLM's environment."""

import json
import os
import random
import re
import subprocess
import sys
import time

import live
from common import arguments
from live import servers

from gpusa.cli.shell import print_table

PRESET, SLOTS, BUDGET, KV_TOKENS = "llama-70b-4xh100", 64, 4096, 64_000
LIMITS = "--max-num-seqs", SLOTS, "--max-num-batched-tokens", BUDGET


def write(path, count):
    """Questions on documents of 1,000 to 3,500 tokens."""
    rng = random.Random(0)
    texts = [rng.choices(range(200), k=rng.randint(1000, 3500)) for _ in range(count // 10)]
    with open(path, "w") as file:
        for k in range(count):
            words = (f"w{n}" for n in rng.choice(texts) + rng.choices(range(200), k=60))
            body = {"model": "tiny", "messages": [{"role": "user", "content": " ".join(words)}]}
            body |= {"max_completion_tokens": rng.randint(20, 120), "ignore_eos": True}
            line = {"custom_id": str(k), "method": "POST", "url": "/v1/chat/completions"}
            print(json.dumps(line | {"body": body}), file=file)


def python(*words, **options):
    environment = os.environ | servers.VLLM_ENVIRONMENT
    command = [sys.executable, *map(str, words)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


def seconds(folder, source):
    """From when the file is read to when the last answer is in."""
    flags = [
        *(*LIMITS, "--block-size", 32, "--num-gpu-blocks-override", KV_TOKENS // 32 + 1),
        *("--distributed-executor-backend", "gpusa_vllm.TimedExecutor"),
        *("--additional-config", json.dumps({"gpusa_timed": {"model": PRESET}})),
    ]
    command = servers.run_batch(folder, source, folder / "results.jsonl", *flags)
    with python(*command, stderr=subprocess.STDOUT) as job:
        marks = [time.monotonic() for x in job.stdout if re.search("Reading batch|Writing out", x)]
    assert job.returncode == 0
    return marks[1] - marks[0]


if __name__ == "__main__":
    with live.workshop() as (_, folder):
        given, planned = folder / "batch.jsonl", folder / "ordered.jsonl"
        write(given, arguments(__doc__, requests=1000).requests)
        flags = "--tokenizer", folder, "--model", PRESET, "--kv-tokens", KV_TOKENS, *LIMITS
        with python("-m", "gpusa", "plan", given, *flags, "--out", planned, "--json") as plan:
            report = json.load(plan.stdout)
        runs = ("as given", given, report["baselines"]["fcfs"]), ("planned", planned, report)
        print_table(
            ("order", "predicted (s)", "took (s)"),
            (
                (name, f"{figures['finish_ms'] / 1000:.1f}", f"{seconds(folder, path):.1f}")
                for name, path, figures in runs
            ),
        )
