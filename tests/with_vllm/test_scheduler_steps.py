"""The step plan's levers, on vLLM's real scheduler."""

import gc
import sys
import threading

import gpusa_vllm
import numpy as np
import pytest
import vllm.outputs
from gpusa_vllm import start
from rig import Rig
from vllm.v1.core.sched.scheduler import Scheduler

from gpusa import LatencyModel

FIXED = {"model": "llama-3.1-8b-a100", "learn_latency": False}


@pytest.fixture
def warnings(monkeypatch):
    said = []
    monkeypatch.setattr(start.log, "warning", lambda text, *more, **_: said.append(text % more))
    return said


def test_chunks_are_sized_to_a_streams_slack_57413(make):
    rig = make(budget=8192, **FIXED)
    rig.add("stream", output=300, xargs={"slo_tpot_ms": 90}, forced=False)
    rig.step(), rig.step()
    rig.add("long", 16_000)
    chunks = [rig.step().num_scheduled_tokens.get("long", 0) for _ in range(3)]
    assert 200 < min(chunks) <= max(chunks) < 4000  # stock would take 8,191


def test_a_short_prompt_passes_a_long_one_that_has_begun_10774(make):
    rig = make(budget=512, **FIXED)
    long = rig.add("long", 8000)
    rig.step(), rig.step()
    rig.add("short", 30, xargs={"slo_ttft_ms": 400})
    assert rig.step().num_scheduled_tokens == {"short": 30, "long": 482}
    rig.drain()
    assert rig.finished == ["short", "long"] and not long.num_preemptions
    assert rig.counted("requests_total", outcome="met") == 1


def test_steps_stay_short_beside_a_lone_prompt_and_for_a_tight_ttft(make):
    def step_ms():
        return rig.dispatcher.timing.model.prefill_ms(1, rig.step().total_num_scheduled_tokens)

    rig = make(budget=8192, **FIXED)
    rig.add("lone", 16_000)
    assert step_ms() < 120
    rig.add("second", 16_000)
    assert step_ms() > 300
    rig.add("short", 30, xargs={"slo_ttft_ms": 400})
    assert step_ms() < 400 / 3


def test_a_low_priority_pauses_for_no_longer_than_max_pause(make, tmp_path):
    LatencyModel((1e-3, 0, 0, 10), (0.1, 0, 0, 10)).save(model := str(tmp_path / "model.json"))
    rig = make(max_pause_ms=1000, model=model, learn_latency=False)
    rig.add("low", 900, 100, priority=1), rig.add("high", 8, 200, {"slo_tpot_ms": 60})
    rig.step(), rig.step(), rig.step()
    turns = [k for k in range(80) if "low" in rig.step().num_scheduled_tokens]
    longest_ms = 70 * np.diff(turns).max()
    by_priority = rig.scheduler.scheduler_config.policy == "priority"
    assert 500 < longest_ms <= 1000 if by_priority else longest_ms == 70


def test_the_victim_is_the_smallest_and_not_the_newest(make):
    rig = make(blocks=40, **FIXED)
    small = rig.add("small", 20, 150)
    rig.step(), rig.step()
    others = [rig.add(prompt=150, output=150) for _ in range(2)]
    rig.drain()
    assert small.num_preemptions and not any(request.num_preemptions for request in others)


@pytest.mark.parametrize("prompt", range(56, 61))  # for one of these, a chunk ends there
def test_a_request_that_resumes_one_token_short_goes_on(make, prompt):
    rig = make(budget=64, blocks=400, **FIXED)
    rig.scheduler.kv_cache_manager.enable_caching = False
    victim = rig.add("victim", prompt, 40)
    rig.add("other", 200, 200), rig.add("too large for now", 6300)
    while victim.num_output_tokens < 5:
        rig.step()
    rig.scheduler.running.remove(victim)
    rig.scheduler._preempt_request(victim, 0.0)
    for _ in range(60):
        rig.step()
    assert rig.finished == ["victim"]


def test_vllms_own_cap_on_a_chunk_leaves_no_budget_unused(make):
    rig = make(budget=512, threshold=128, **FIXED)
    for _ in range(4):
        rig.add(prompt=1024, output=1)
    assert [rig.step().total_num_scheduled_tokens for _ in range(8)] == [512] * 8


def test_a_cached_prefix_that_nobody_holds_still_needs_its_blocks(make):
    rig, prefix = make(blocks=100, **FIXED), list(range(10, 410)) * 2
    rig.add("first", prefix, 1)
    rig.drain()
    rig.add("holder", 640, 100)
    rig.step(), rig.step()
    rig.add("cached", prefix + list(range(200, 400)), 2), rig.add("small", 100, 100)
    for _ in range(3):
        rig.step()
    assert rig.started[-1] == "small"


def test_a_newer_vllm_gets_the_hook_if_its_names_check_out(make, monkeypatch, warnings):
    monkeypatch.setattr(vllm, "__version__", "0.99.0")
    rig = make(slots=1)
    rig.add("dear", 900), rig.add("cheap", 10)
    rig.drain()
    assert rig.started == ["cheap", "dear"] and "0.99.0 is untested" in warnings[0]
    assert "using the hook" in warnings[0]


@pytest.mark.parametrize("change", ["a method", "its parameters", "an import"])
def test_a_vllm_that_has_changed_serves_in_its_own_order(tiny, monkeypatch, warnings, change):
    if change == "a method":
        monkeypatch.delattr(Scheduler, name := "_mamba_block_aligned_split")
    elif change == "its parameters":
        monkeypatch.setattr(Scheduler, name := "_try_schedule_encoder_inputs", lambda self, plan: 0)
    else:
        monkeypatch.delattr(vllm.outputs, name := "RequestError")
        for module in ("adapter", "requests"):
            monkeypatch.delitem(sys.modules, f"gpusa_vllm.{module}", raising=False)
            monkeypatch.delattr(gpusa_vllm, module, raising=False)
    rig = Rig(tiny, slots=1)
    rig.scheduler.wait_for_plan()
    rig.add("dear", 900), rig.add("cheap", 10)
    rig.drain()
    assert rig.finished == ["dear", "cheap"] and rig.counted("fallbacks_total", cause="hook") == 1
    assert name in warnings[0] and "serving in vLLM's own order" in warnings[0]
    rig.scheduler.shutdown()


def test_it_serves_in_vllms_order_while_it_compiles(tiny, monkeypatch, warnings):
    compiled = threading.Event()
    monkeypatch.setattr(start, "warm_up_elsewhere", lambda: compiled.wait(60))
    monkeypatch.setattr(start, "PATIENCE_SECONDS", 0)
    rig = Rig(tiny, slots=1)
    for name, prompt in (("a", 900), ("b", 800), ("c", 700), ("d", 10)):
        rig.add(name, prompt)
    for _ in range(6):
        rig.step()
    assert rig.started == ["a", "b"] and "serving in vLLM's own order" in warnings[0]
    compiled.set()
    rig.scheduler.wait_for_plan()
    rig.drain()
    assert rig.finished == ["a", "b", "d", "c"] and rig.counted("requests_total") == 3
    rig.scheduler.shutdown()


def test_a_garbage_collection_passes_over_what_was_loaded(make):
    loaded = make().scheduler.gpusa_start._loaded
    assert gc.is_tracked(loaded) and not any(loaded is other for other in gc.get_objects())
