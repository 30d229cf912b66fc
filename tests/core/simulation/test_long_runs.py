"""Long runs at loads that FCFS handles: each must be fair, and keep FCFS's G."""

import json

import numpy as np
import pytest

from gpusa.online import Options, Slo
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival

ENGINE = "--model", "qwen3-32b-2xh100", "--max-num-seqs", 256, "--max-num-batched-tokens", 8192
CHATS = "--slo", "ttft=1000,tpot=30", "--skip", 1500, "--requests", 15_000


def check(fcfs, anneal):
    assert anneal["longest_wait_ms"] <= 60_000 + 3 * fcfs["longest_wait_ms"]
    assert anneal["g"] >= 0.97 * fcfs["g"]


def reports(command, trace, *flags):
    out = command("simulate", trace, *ENGINE, "--policy", "fcfs,anneal", "--json", *flags)[1]
    return json.loads(out)["policies"]


@pytest.mark.parametrize("rate", [8, 10])
def test_azures_chats(shared, command, rate):
    check(
        **reports(
            command, shared / "traces/AzureLLMInferenceTrace_conv.csv", *CHATS, "--rate", rate
        )
    )


def test_a_higher_weight_trades_latency_for_attainment(shared, command):
    flags = shared / "traces/AzureLLMInferenceTrace_conv.csv", *CHATS, "--rate", 7
    plain, keen = (reports(command, *flags, "--attainment-weight", w)["anneal"] for w in (1, 8))
    assert keen["attainment"] > plain["attainment"] + 0.01
    assert keen["mean_e2e_ms"] > 1.05 * plain["mean_e2e_ms"]


@pytest.mark.parametrize("rate", [2, 5])
def test_sessions_that_overfill_the_prefix_cache(shared, command, rate):
    check(**reports(command, shared / "traces/generated_sessions.jsonl.gz", "--rate", rate))


def poisson(rate, count, inputs, median, slo):
    rng = np.random.default_rng(0)
    times = rng.exponential(1000 / rate, count).cumsum().tolist()
    outputs = rng.lognormal(np.log(median), 0.9, count).clip(2, 5000).astype(int).tolist()
    prompts = rng.integers(*inputs, count).tolist()
    return [Arrival(at, "a", *row, slo) for at, *row in zip(times, prompts, outputs, strict=True)]


def test_one_long_prompt_among_light_traffic():
    slo, setup = Slo(e2e_ms=15_000), Setup(Options(model="llama-70b-4xh100"), token_budget=8192)
    arrivals = sorted([*poisson(2, 3000, (50, 900), 240, slo), Arrival(1e5, "a", 30_000, 200, slo)])
    check(*(simulate(arrivals, policy, setup) for policy in ("fcfs", "anneal")))


def test_long_outputs_in_a_full_cache():
    setup = Setup(Options(model="llama-70b-4xh100"), token_budget=8192, kv_tokens=16_000)
    arrivals = poisson(1.15, 3000, (50, 300), 490, Slo(e2e_ms=30_000))
    check(*(simulate(arrivals, policy, setup) for policy in ("fcfs", "anneal")))
