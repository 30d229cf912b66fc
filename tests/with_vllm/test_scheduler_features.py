"""Adapters, drafts, images, hybrid caches, connectors and pooling, on vLLM's real scheduler."""

import itertools
from dataclasses import replace

import pytest
from rig import WINDOW

from gpusa import LatencyModel

PRESET = "llama-3.1-8b-a100"
FIXED = {"model": PRESET, "learn_latency": False}


def beside_a_stream(rig, tpot_ms=75):
    """The rig's steps take 70 ms, so the stream has little to spare."""
    rig.add("stream", output=300, xargs={"slo_tpot_ms": tpot_ms}, forced=False)
    rig.step(), rig.step()


def chunks_of(rig, request):
    sizes = []
    while request.num_computed_tokens < request.num_prompt_tokens:
        sizes.append(rig.step().num_scheduled_tokens.get(request.request_id, 0))
        assert len(sizes) < 500
    return [size for size in sizes if size]


def test_a_held_prompt_keeps_its_adapters_place_15422(make):
    rig = make(loras=1, budget=512, **FIXED)
    rig.add("first", 4000, lora=1)
    rig.step(), rig.step()
    rig.add("urgent", 300, xargs={"slo_ttft_ms": 400}, lora=2)
    rig.add("base model", 30)
    assert rig.step().num_scheduled_tokens.keys() >= {"first", "base model"}
    rig.drain()
    assert rig.finished[-1] == "urgent"


def test_a_rare_adapter_gets_its_turn(make):
    rig = make(loras=1, slots=32, max_wait_ms=2000, **FIXED)
    for step in range(60):
        rig.add(output=12, lora=1)
        if step == 5:
            rig.add("rare", lora=2)
        rig.step()
    assert "rare" in rig.finished


def test_an_overloaded_engine_still_batches_each_adapters_requests(make):
    rig = make(loras=1, slots=32, max_wait_ms=100, **FIXED)
    for k in range(60):
        rig.add(output=10, lora=1 + k % 3)
    rig.drain()
    assert len(rig.outputs) < 80  # one request at a time would take 600


def test_a_high_priority_takes_an_adapters_place(make):
    rig = make(loras=1, **FIXED)
    low = [rig.add(output=100, priority=5, lora=1) for _ in range(2)]
    rig.step(), rig.step()
    high = rig.add("high", 400, 2, {"slo_ttft_ms": 1000}, lora=2)
    for _ in range(13):
        rig.step()
    by_priority = rig.server.policy == "priority"
    assert high.is_finished() == all(r.num_preemptions for r in low) == by_priority


def test_the_drafts_and_how_many_are_accepted_are_learned(make):
    rig, turns = make(drafts=3), itertools.cycle([0, 3, 1, 2, 3])
    rig.accepted = lambda drafts: min(next(turns), drafts)
    for _ in range(6):
        rig.add(output=400)
    rig.drain()
    model = rig.dispatcher.timing.model
    assert (model.drafts, model.accepted) == pytest.approx((3, 1.8), rel=0.05)
    assert rig.counted("latency_model", term="accepted") == model.accepted


def test_a_tpot_below_the_step_time_is_kept_with_drafts(make, tmp_path):
    replace(LatencyModel.preset(PRESET), drafts=3, accepted=3).save(model := tmp_path / "m.json")
    rig = make(drafts=3, budget=8192, model=str(model), learn_latency=False)
    beside_a_stream(rig, tpot_ms=20)
    assert 100 < chunks_of(rig, rig.add("long", 12_000))[0] < 3000


def test_an_admission_that_vllm_pads_with_drafts_is_not_capped(make):
    rig = make(drafts=3, **FIXED)
    rig.add("first", prompt := list(range(10, 75)), 200)
    rig.step(), rig.step(), rig.step()
    rig.add("cached", list(prompt))
    assert rig.step().num_scheduled_tokens["cached"] == 4


def test_mamba_chunks_end_on_the_boundaries_that_they_reach(make):
    rig = make(layers=("full", "mamba"), block=2048, blocks=100, budget=8192, **FIXED)
    beside_a_stream(rig)
    ends = list(itertools.accumulate(chunks_of(rig, rig.add("long", 9000))))
    assert {2048, 4096, 6144, 8192} < set(ends) and ends[0] < 2048


def test_a_window_is_charged_for_its_size_and_not_for_the_prompt(make):
    rig = make(layers=("sliding",), budget=256, blocks=2000 // 16, **FIXED)
    for _ in range(4):
        rig.add(prompt=30 * WINDOW, output=200)
    for _ in range(80):
        rig.step()
    assert len(rig.scheduler.running) == 4 and not any(o.preempted_req_ids for o in rig.outputs)


def test_several_cache_groups_are_counted_so_that_small_requests_pass(make):
    rig = make(layers=("full", "sliding"), blocks=200, **FIXED)
    rig.add("holder", 1500, 60)
    for _ in range(5):
        rig.step()
    rig.add("too large", 1000, xargs={"slo_ttft_ms": 500})
    rig.add("small", 100, xargs={"slo_ttft_ms": 500})
    assert "small" in rig.step().num_scheduled_tokens


def test_a_burst_on_a_cold_prefix_is_admitted_once_that_is_cached(make):
    rig, prefix = make(slots=64, **FIXED), list(range(10, 410)) * 5
    for k in range(40):
        rig.add(prompt=[*prefix, k + 9], output=20)
    rig.step(), rig.step()
    assert len(rig.started) == 40


def test_an_image_is_not_encoded_for_a_chunk_that_stops_before_it(make):
    rig = make(encoder=4096, budget=8192, **FIXED)
    beside_a_stream(rig)
    request = rig.add("long", 7000, images=[("cat", 6000, 500)])
    while not rig.step().scheduled_encoder_inputs:
        assert request.num_computed_tokens <= 6000
    assert request.num_computed_tokens > 6000 and len(rig.outputs) > 4


def test_an_image_that_may_not_be_split_waits_for_the_slack_to_take_it_whole(make):
    rig = make(encoder=4096, budget=8192, whole_images=True, **FIXED)
    beside_a_stream(rig)
    sizes = chunks_of(rig, rig.add("long", 4000, images=[("cat", 100, 3000)]))
    assert 100 in itertools.accumulate(sizes) and max(sizes) >= 3000 and len(rig.outputs) > 10


def test_the_encoders_time_is_charged(make, tmp_path):
    replace(LatencyModel.preset(PRESET), encoder=0.3).save(model := tmp_path / "m.json")
    waits = []
    for images in ([], [("cat", 0, 500)]):
        rig = make(encoder=4096, model=str(model), learn_latency=False)
        beside_a_stream(rig, tpot_ms=80)
        chunks_of(rig, rig.add("prompt", 600, images=images))
        waits.append(len(rig.outputs) - 2)
    assert waits[1] > waits[0] + 5


def test_a_prompt_that_holds_the_encoders_cache_goes_on_before_one_that_needs_it(make):
    rig = make(encoder=1000, budget=256, **FIXED)
    rig.add("begun", 1100, images=[("cat", 0, 1000)])
    rig.step()
    rig.add("urgent", 600, xargs={"slo_ttft_ms": 900}, images=[("dog", 0, 500)])
    assert [rig.step().total_num_scheduled_tokens for _ in range(2)] == [256, 256]


@pytest.mark.parametrize("unsure", [0, 3])
def test_a_load_starts_at_once_and_costs_no_prefill(make, unsure):
    rig = make(connector="kv_consumer", slots=16, shed=True, **FIXED)
    beside_a_stream(rig)
    for _ in range(4):
        transfer = {"held": 9000, "unsure": unsure}
        rig.add(prompt=9000, xargs={"slo_ttft_ms": 900, "kv_transfer_params": transfer})
    for _ in range(max(unsure, 1)):
        rig.step()
    assert len(rig.scheduler.connector.loads_begun) == 4
    rig.drain()
    assert rig.counted("requests_total", outcome="met") == 5


def test_a_load_starts_while_its_own_prefill_must_wait(make):
    rig = make(connector="kv_both", budget=256, **FIXED)
    rig.add("urgent", 2000, xargs={"slo_ttft_ms": 2000})
    rig.add("partly loaded", 12_000, xargs={"kv_transfer_params": {"held": 4000}})
    for _ in range(9):
        rig.step()
    assert rig.started[0] == "urgent" and rig.scheduler.connector.loads_begun == ["partly loaded"]


def test_tokens_loaded_within_the_step_cost_no_prefill(make):
    rig = make(connector="kv_both", slots=1, **FIXED)
    rig.add("uncached", 600)
    rig.add("offloaded", 4000, xargs={"kv_transfer_params": {"held": 3968, "at_once": True}})
    rig.drain()
    assert rig.started == ["offloaded", "uncached"]


@pytest.mark.parametrize("blocks", range(19, 25))
@pytest.mark.parametrize("mode", ["plan", "observe"])
def test_a_mamba_state_loaded_within_the_step_waits_for_its_block(make, mode, blocks):
    layers = "full", "mamba", "mamba", "mamba"
    rig = make(connector="kv_both", layers=layers, block=64, blocks=blocks, mode=mode, **FIXED)
    rig.add("running", 200, output=20)
    rig.step()
    rig.add("offloaded", 500, xargs={"kv_transfer_params": {"held": 448, "at_once": True}})
    rig.drain()
    assert sorted(rig.finished) == ["offloaded", "running"]


def test_a_prefill_node_waits_for_the_blocks_that_are_being_sent(make):
    rig = make(connector="kv_producer", blocks=100, **FIXED)
    requests = [
        rig.add(prompt=700, output=1, xargs={"kv_transfer_params": {"send": True}})
        for _ in range(6)
    ]
    rig.drain()
    assert len(rig.finished) == 6 and not any(request.num_preemptions for request in requests)


def test_whole_prompts_are_ordered_and_packed_without_chunked_prefill(make):
    rig = make(pooling=True, chunked=False, budget=1000, slots=8, **FIXED)
    for name, prompt in (("c", 900), ("b", 400), ("a", 300)):
        rig.add(name, prompt)
    assert [rig.step().num_scheduled_tokens for _ in "ab"] == [{"a": 300, "b": 400}, {"c": 900}]


def test_a_pooling_request_is_refused_with_a_tensor(make):
    rig = make(pooling=True, shed=True, **FIXED)
    rig.add("late", 2000, xargs={"slo_e2e_ms": 1}), rig.add("served")
    rig.drain()
    assert [(e.request_id, e.pooling_output.numel()) for e in rig.errors] == [("late", 0)]


def test_a_pipeline_is_kept_full_of_a_prompts_chunks(make):
    rig = make(stages=4, budget=512, **FIXED)
    rig.add("long", 4000), rig.add("cheap", 100)
    assert min(rig.step().total_num_scheduled_tokens for _ in range(4)) >= 511  # one is a decode's
    assert rig.started == ["cheap", "long"]


def test_vllms_cache_aware_window_does_not_undo_the_order(make):
    newer = ("cache_aware_admission_window", 8), ("cache_aware_admission_threshold", 0.0)
    rig, prefix = make(slots=1, newer=newer, **FIXED), list(range(10, 410))
    rig.add("first", prefix, 1)
    rig.drain()
    rig.add("partly cached", prefix * 4), rig.add("cheap", 30)
    assert list(rig.step().num_scheduled_tokens) == ["cheap"]


def test_a_failed_load_gets_its_turn_behind_a_priority_that_it_blocks(make):
    """0.36 keeps blocks in reserve for the failed one, and will start no load that needs them."""
    rig = make(connector="kv_consumer", blocks=37, block=16, **FIXED)
    failing = {"kv_transfer_params": {"held": 448, "fails": True}}
    rig.add("failed", 470, xargs=failing, priority=1)
    while not rig.scheduler.finished_recving_kv_req_ids:
        rig.step()
    urgent = {"kv_transfer_params": {"held": 352}, "slo_ttft_ms": 9000}
    rig.add("urgent", 368, xargs=urgent, priority=0)
    rig.drain(steps=60)
    assert sorted(rig.finished) == ["failed", "urgent"]
