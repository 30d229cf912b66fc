"""Drafts in the latency model and the simulator."""

import json
from dataclasses import replace

import pytest

import gpusa
from gpusa.online import Options, Slo, Step
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival

PRESET = "llama-70b-4xh100"
MODEL = replace(gpusa.LatencyModel.preset(PRESET), drafts=3, accepted=1.8)


def test_a_token_costs_a_step_with_its_drafts_over_the_tokens_made():
    step_ms = Step(0, 0, 8, 8 * 501, draft_tokens=8 * 3).ms(MODEL)
    assert MODEL.decode_ms(8, 500, 1) == pytest.approx(step_ms / 2.8)
    plan = gpusa.baselines.fcfs(gpusa.Queue([500], [100]), MODEL, 1)
    assert plan.mean_e2e_ms == pytest.approx(
        MODEL.prefill_ms(1, 500) + MODEL.decode_ms(1, 500, 100)
    )


def test_only_a_model_that_needs_it_is_saved_as_version_3(tmp_path):
    for model, version in ((MODEL, 3), (gpusa.LatencyModel.preset(PRESET), 2)):
        model.save(path := tmp_path / "model.json")
        assert json.loads(path.read_text())["version"] == version
        assert gpusa.LatencyModel.load(path) == model


@pytest.mark.parametrize("policy", ["fcfs", "qoserve", "anneal"])
@pytest.mark.parametrize("engine", ["continuous", "batched"])
def test_a_lone_request_takes_the_time_that_the_model_gives(policy, engine):
    setup = Setup(Options(model=PRESET), engine=engine, speculation=(3, 1.8))
    report = simulate([Arrival(0, "a", 500, 4000, Slo())], policy, setup)
    wanted = MODEL.prefill_ms(1, 500) + MODEL.decode_ms(1, 500, 3999)
    assert report["mean_e2e_ms"] == pytest.approx(wanted, rel=0.03)


def test_streams_keep_a_tpot_below_the_step_time_beside_long_prompts():
    chats = [Arrival(400 * k, "chat", 600, 120, Slo(ttft_ms=1000, tpot_ms=14)) for k in range(300)]
    documents = [Arrival(6000 * k + 50, "long", 25_000, 50, Slo(ttft_ms=30_000)) for k in range(20)]
    setup = Setup(Options(model=PRESET), token_budget=8192, speculation=(3, 1.8))
    fcfs, anneal = (simulate(sorted(chats + documents), p, setup) for p in ("fcfs", "anneal"))
    assert anneal["attainment"] > 0.98 > 0.85 > fcfs["attainment"] and anneal["g"] > fcfs["g"]


@pytest.mark.parametrize(
    "flags, cause",
    [
        (("--drafts", 3), "together"),
        (("--drafts", 2, "--accepted", 3), "accepted (3) is more than drafts (2)"),
        (("--drafts", 40, "--accepted", 1), "must hold 41 tokens for each"),
    ],
)
def test_impossible_speculation_is_refused(command, flags, cause):
    status, _, err = command("simulate", "--requests", 10, *flags)
    assert status == 2 and cause in err
