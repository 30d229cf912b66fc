"""What the continuous engine does, judged from its step log alone."""

import io
import json
import runpy
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from gpusa_kernels.engine.rivals import POLICIES

from gpusa import LatencyModel
from gpusa.online import Options, Slo, Step
from gpusa.simulation import workload
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival

PRESET = "llama-3.1-8b-a100"
SLOS = {"chat": Slo(ttft_ms=700, tpot_ms=25), "code": Slo(e2e_ms=2500)}
TIGHT = Setup(Options(model=PRESET), slots=12, token_budget=512, kv_tokens=7000)


def traffic(count, rate):
    traces = {name: workload.within(t, 4000) for name, t in workload.demo_traces(2 * count).items()}
    return workload.mix(traces, SLOS, count, rate)


def logged(arrivals, policy, setup):
    report = simulate(arrivals, policy, setup, steps_out=(file := io.StringIO()))
    return report, [json.loads(line) for line in file.getvalue().splitlines()]


def replay(arrivals, setup, steps):
    """(each request's token times, the longest that a resident stream waited for a token)."""
    model, times, done, now, pause = LatencyModel.preset(PRESET), defaultdict(list), {}, 0.0, 0.0

    def size(k):
        return arrivals[k].input_len + len(times[k])

    for step in steps:
        chunks, decodes = dict(step.get("prefill", [])), step.get("decode", [])
        assert step["start_ms"] >= now - 1e-6 and (chunks or decodes)
        for k in step.get("evict", []):
            del done[k]
        assert all(arrivals[k].at_ms <= step["start_ms"] for k in chunks)
        assert all(done[k] == size(k) - 1 and k not in chunks for k in decodes)
        pairs = sum(n * (done.setdefault(k, 0) + n / 2) for k, n in chunks.items())
        assert len(done) <= setup.slots and sum(map(size, done)) <= setup.kv_tokens
        assert sum(chunks.values()) + len(decodes) <= setup.token_budget
        shape = len(chunks), sum(chunks.values()), len(decodes), sum(map(size, decodes)), pairs
        now = step["start_ms"] + Step(*shape).ms(model)
        pause = max([pause, *(now - times[k][-1] for k in decodes)])
        for k, tokens in (chunks | dict.fromkeys(decodes, 1)).items():
            done[k] += tokens
            assert done[k] <= size(k)
            if done[k] == size(k):
                times[k].append(now)
            if len(times[k]) == arrivals[k].output_len:
                del done[k]
    return [times[k] for k in range(len(arrivals))], pause


@pytest.mark.parametrize("policy", POLICIES)
def test_the_log_gives_the_report(policy):
    arrivals = traffic(80, 12)
    report, steps = logged(arrivals, policy, TIGHT)
    times = list(zip(arrivals, replay(arrivals, TIGHT, steps)[0], strict=True))
    assert all(len(t) == a.output_len for a, t in times)
    met = [a.slo.holds(t[0] - a.at_ms, t[-1] - a.at_ms, len(t)) for a, t in times]
    assert report["attainment"] == np.mean(met)
    assert report["mean_e2e_ms"] == pytest.approx(np.mean([t[-1] - a.at_ms for a, t in times]))
    waits = [np.diff([a.at_ms, *t]).max() for a, t in times]
    assert report["longest_wait_ms"] == pytest.approx(max(waits))
    assert report["longest_gap_ms"] == pytest.approx(
        max(np.diff(t).max(initial=0) for _, t in times)
    )


@pytest.mark.parametrize("seed", range(12))
def test_no_request_is_lost_and_none_that_runs_waits_past_max_pause(seed):
    rng = np.random.default_rng(seed)
    options = Options(model=PRESET, max_pause_ms=150, attainment_weight=rng.choice([0.0, 1, 8]))
    arrivals = traffic(int(rng.integers(60, 120)), rng.uniform(10, 40))
    setup = replace(TIGHT, options=options, token_budget=8192)
    times, pause = replay(arrivals, setup, logged(arrivals, "anneal", setup)[1])
    assert [len(t) for t in times] == [a.output_len for a in arrivals] and 50 < pause <= 150


def test_memory_runs_out_in_these_tests():
    assert any("evict" in step for step in logged(traffic(80, 12), "anneal", TIGHT)[1])


def test_the_planner_sees_no_true_length_and_no_future():
    arrivals = traffic(150, 6)
    first = logged(arrivals, "anneal", TIGHT)[1]
    assert logged(arrivals, "anneal", TIGHT)[1] == first
    cut, times = arrivals[100].at_ms, replay(arrivals, TIGHT, first)[0]
    # Whoever is unfinished at the cut runs longer, and what comes after it is other traffic.
    other = [
        a._replace(output_len=a.output_len + 40 * (t[-1] > cut))
        for a, t in zip(arrivals[:100], times, strict=False)
    ]
    assert other != arrivals[:100]
    other += [a._replace(at_ms=cut, input_len=77) for a in arrivals[100:120]]
    second = logged(other, "anneal", TIGHT)[1]
    before = sum(step["start_ms"] < cut for step in first)
    assert before > 100 and first[:before] == second[:before] and first != second


def test_an_overdue_request_is_served_through_endless_cheap_ones():
    """They fill the steps that their TPOT allows, though full steps would have time to spare."""
    cheap = [Arrival(40.0 * k, "a", 500, 20, Slo(ttft_ms=300, tpot_ms=25)) for k in range(1000)]
    arrivals = sorted([Arrival(100.0, "b", 6000, 2, Slo()), *cheap])
    ends = []
    for max_wait_ms in (2000, 10**6):
        setup = Setup(Options(model=PRESET, max_wait_ms=max_wait_ms, attainment_weight=100))
        times = replay(arrivals, setup, logged(arrivals, "anneal", setup)[1])[0]
        ends += [t[-1] for a, t in zip(arrivals, times, strict=True) if a.task_class == "b"]
    assert ends[0] < 4000 and ends[1] > 30_000


def test_one_stream_with_a_tpot_barely_possible_does_not_hold_up_the_rest():
    model = LatencyModel.preset(PRESET)
    hog = Arrival(0, "hog", 10, 4000, Slo(tpot_ms=model.decode_ms(1, 4000, 1)))
    others = [Arrival(200.0 * k, "a", 1000, 20, Slo(ttft_ms=1000)) for k in range(1, 200)]
    report = simulate([hog, *others], "anneal", Setup(Options(model=PRESET)))
    assert report["class_attainment"]["a"] > 0.9


@pytest.mark.parametrize("e2e_ms, least, most", [(1500, 0, 200), (100_000, 4000, 8192)])
def test_chunks_shrink_as_far_as_end_to_end_deadlines_are_at_risk(e2e_ms, least, most):
    streams = [Arrival(0, "a", 10, 60, Slo(e2e_ms=e2e_ms))] * 20
    setup = Setup(Options(model=PRESET), token_budget=8192)
    report, steps = logged([*streams, Arrival(100, "b", 8000, 1, Slo())], "anneal", setup)
    first = next(size for step in steps for k, size in step.get("prefill", []) if k == 20)
    assert least < first < most and report["attainment"] == 1


def test_a_model_with_no_fixed_cost_still_prefills_whole_prompts(tmp_path):
    LatencyModel((0.05, 0, 0, 0), (1e-4, 0.5, 0, 0)).save(model := str(tmp_path / "model.json"))
    setup = Setup(Options(model=model))
    steps = logged([Arrival(0, "a", 300, 2, Slo(e2e_ms=1000))], "anneal", setup)[1]
    assert steps[0]["prefill"] == [[0, 300]]


def test_under_end_to_end_deadlines_alone_the_rule_beats_every_token_budget():
    code = {"code": workload.demo_traces(1500)["code"]}
    arrivals = workload.mix(code, {"code": Slo(e2e_ms=3000)}, 1000, 9, 500)
    setup = Setup(Options(model=PRESET), history=workload.history(code, 500))
    rivals = [
        simulate(arrivals, policy, replace(setup, token_budget=budget))["attainment"]
        for policy in ("sjf", "qoserve")
        for budget in (256, 512, 1024, 2048, 8192)
    ]
    ours = simulate(arrivals, "anneal", replace(setup, token_budget=8192))["attainment"]
    assert 0.5 < max(rivals) < ours - 0.005


def test_qoserve_sizes_its_chunks_to_the_slack_and_relegates():
    arrivals = [
        Arrival(0, "stream", 10, 100, Slo(tpot_ms=30)),
        Arrival(5, "hopeless", 3000, 1, Slo(ttft_ms=1)),
        Arrival(5, "long", 6000, 1, Slo(ttft_ms=5000)),
    ]
    setup = Setup(Options(model=PRESET))
    (stream, hopeless, long), _ = replay(arrivals, setup, logged(arrivals, "qoserve", setup)[1])
    assert np.diff(stream)[:20] == pytest.approx(30, abs=0.1) and long < hopeless


def test_scorpio_decodes_by_credit_and_caps_admissions():
    setup = Setup(Options(model=PRESET), token_budget=8192)
    arrivals = [Arrival(0, "a", 10, 41, Slo(tpot_ms=tpot)) for tpot in (20, 80)]
    steps = logged(arrivals, "scorpio", setup)[1]
    assert sum(1 in step["decode"] for step in steps[1:41]) == 10
    crowd = [Arrival(0, "a", 1000, 50, Slo(tpot_ms=12.1))] * 12  # each adds 0.12 ms to 11.4
    assert max(len(step.get("decode", [])) for step in logged(crowd, "scorpio", setup)[1]) == 5


@pytest.mark.parametrize("name, rate", [("bursts", 4), ("chat", 9), ("memory", 3), ("paper", 3)])
def test_qoserve_is_as_good_as_the_referees_best_paced_rule(shared, command, tmp_path, name, rate):
    referee = SimpleNamespace(**runpy.run_path(shared / "checks/online.py"))
    s = json.loads((shared / "checks/scenarios.json").read_text())[name] | {"skips": [2500]}
    LatencyModel(s["prefill"], s["decode"]).save(model := tmp_path / "model.json")
    flags = [f"{kind}={referee.trace_path(kind)}" for kind in s["slos"]]
    for kind, slo in s["slos"].items():
        flags += ["--slo", f"{kind}:" + ",".join(f"{k}={ms}" for k, ms in slo.items())]
    flags += ["--requests", 1500, "--skip", 2500 * len(s["slos"]), "--max-len", s["max_len"]]
    flags += ["--max-num-seqs", s["slots"], "--max-num-batched-tokens", s["budget"], "--json"]
    flags += ["--kv-tokens", s["kv_tokens"], "--model", model, "--rate", rate]
    flags += ["--max-wait-ms", 10**9]  # the referee's rule has no guard here
    out = command("simulate", *flags, "--policy", "qoserve", "--steps-out", tmp_path / "steps")[1]
    ours, lines = json.loads(out)["policies"]["qoserve"], (tmp_path / "steps").read_text()
    replayed = referee.replay(s, referee.workload(s, rate, 2500), lines.splitlines())
    paced = max(referee.rival(s, f"paced-{n}", rate).attainment for n in (128, 512, 2048))
    assert replayed.g == pytest.approx(ours["g"], rel=3e-3)
    assert ours["attainment"] == pytest.approx(paced, abs=0.03)
