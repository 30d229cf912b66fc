"""The two paths of docs/batch.md, on vLLM itself."""

import json
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import offline
import servers

PAGE = Path(__file__).parents[2] / "docs/batch.md"
BEFORE = """
import random, sys
from vllm import LLM, SamplingParams
llm = LLM(sys.argv[1], enforce_eager=True, max_model_len=512, dtype="float32")
rng = random.Random(0)
documents = [" ".join(f"w{rng.randrange(200)}" for _ in range(300 - 60 * k)) for k in range(4)]
prompts = [f"{documents[k % 4]} w{k}" for k in range(16)]
params = SamplingParams(temperature=0, max_tokens=8)
"""
AFTER = """
texts = [[o.outputs[0].text for o in run] for run in (outputs, llm.generate(prompts, params))]
assert texts[0] == texts[1] and len(set(texts[0])) > 8, texts
assert plan.order.tolist() != list(range(16))
"""


def run(*command, **environment):
    environment = os.environ | servers.VLLM_ENVIRONMENT | environment
    words = [sys.executable, *map(str, command)]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def test_offline_outputs_come_back_in_the_users_order(tmp_path):
    (example,) = re.findall(r"```py\n(.*?)```", PAGE.read_text(), re.DOTALL)
    offline.save_model("plain", tmp_path)
    run("-c", BEFORE + example + AFTER, tmp_path, VLLM_ENABLE_V1_MULTIPROCESSING="0")


def test_run_batch_answers_every_line_of_a_planned_file(tiny, tmp_path):
    rng, files = random.Random(0), [tmp_path / name for name in ("in", "ordered", "results")]
    documents = [" ".join(f"w{rng.randrange(200)}" for _ in range(400)) for _ in range(4)]
    with open(files[0], "w") as file:
        for k in range(16):
            question = [{"type": "text", "text": f"w{k}"}]
            messages = [{"role": "system", "content": documents[k % 4]}]
            messages.append({"role": "user", "content": question if k % 2 else f"w{k}"})
            body = {"model": "tiny", "messages": messages, "max_completion_tokens": 2}
            line = {"custom_id": str(k), "method": "POST", "url": "/v1/chat/completions"}
            print(json.dumps(line | {"body": body}), file=file)
    flags = "--tokenizer", tiny, "--max-num-seqs", 1, "--kv-tokens", 500, "--out", files[1]
    run("-m", "gpusa", "plan", files[0], *flags)
    order = [int(json.loads(line)["custom_id"]) for line in files[1].read_text().splitlines()]
    assert all(len({k % 4 for k in order[first : first + 4]}) == 1 for first in range(0, 16, 4))

    run(*servers.run_batch(tiny, files[1], files[2]))
    results = list(map(json.loads, files[2].read_text().splitlines()))
    assert sorted(int(r["custom_id"]) for r in results) == list(range(16))
    assert {r["response"]["body"]["usage"]["prompt_tokens"] for r in results} == {401}
