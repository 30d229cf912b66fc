"""The hook changes no token: greedy outputs equal stock vLLM's, with a real forward pass."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import offline
import pytest

# What shows that each run did use its feature.
USED = {
    "lora": lambda run: run["adapters"] == 2,
    "ngram": lambda run: run["drafts"] > 0,
    "images": lambda run: run["encoded"] > 0,
    "sliding": lambda run: run["groups"] == 2,
}


def generate(*arguments):
    environment = os.environ | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
    command = [sys.executable, offline.__file__, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert "RESULT" in done.stdout, done.stdout[-2000:] + done.stderr[-4000:]
    return json.loads(done.stdout.partition("RESULT")[2].splitlines()[0])


@pytest.mark.parametrize(
    "feature, mode",
    [
        ("lora", "async"),
        ("ngram", "sync"),
        ("images", "async"),
        ("sliding", "async"),
    ],
)
def test_greedy_outputs_match_stock_through_chunks_pauses_and_evictions(tmp_path, feature, mode):
    offline.save_model(feature, tmp_path)
    with ThreadPoolExecutor(2) as pool:
        stock, hooked = pool.map(generate, [feature] * 2, [tmp_path] * 2, ["stock", mode])
    assert len({tuple(tokens) for tokens in stock["tokens"]}) == 12
    assert hooked["tokens"] == stock["tokens"] and USED[feature](hooked)
    assert ("AsyncScheduler" in hooked["bases"]) == (mode == "async")
    assert "12 with no SLO" in hooked["summary"] and "; 0 fallbacks;" in hooked["summary"]
    assert min(hooked["seen"].values()) > 0 and len(hooked["seen"]) == 3, hooked["seen"]
