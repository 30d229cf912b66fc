"""The hook inside vLLM's real scheduler. Numbers are threads of vllm-project/vllm."""

import math
import random
import time
from concurrent.futures import Future

import pytest
from gpusa_kernels.engine.table import DECODES
from rig import Rig
from vllm.pooling_params import PoolingParams
from vllm.sampling_params import SamplingParams, StructuredOutputsParams
from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.request import RequestStatus

from gpusa import LatencyModel

ABORTED = RequestStatus.FINISHED_ABORTED


def test_async_scheduling_keeps_its_overlap_43724(make):
    rig = make()
    overlap = rig.scheduler.scheduler_config.async_scheduling
    assert isinstance(rig.scheduler, AsyncScheduler) == overlap
    request = rig.add("a", output=6)
    rig.step(), rig.step()
    assert request.num_output_placeholders == overlap  # a step is scheduled ahead of its input
    assert all(output.num_scheduled_tokens for output in rig.outputs)
    rig.drain()
    assert rig.finished == ["a"] and request.num_output_tokens == 6


def test_cheap_requests_go_first_and_keep_their_arrival_times(make):
    rig = make(slots=1)
    requests = [
        rig.add(name, prompt, arrival_time=time.time())
        for name, prompt in (("c", 900), ("a", 20), ("b", 300))
    ]
    times = [request.arrival_time for request in requests]
    rig.drain()
    assert rig.started == ["a", "b", "c"] and [r.arrival_time for r in requests] == times


def test_an_urgent_request_passes_cheaper_ones(make):
    rig = make(slots=1, learn_latency=False)
    rig.add("running", output=12)
    rig.step()
    for k in range(12):
        rig.add(f"cheap{k}", 100, 20)
    rig.add("urgent", 100, 24, {"slo_ttft_ms": 1800})
    rig.drain()
    assert rig.started.index("urgent") < 6 and rig.counted("planning_seconds_count") > 0


@pytest.mark.parametrize("beside", ["nothing", "remote KV", "a parked session"])
def test_the_limit_bounds_admission_but_an_idle_engine_admits(make, beside, tmp_path):
    LatencyModel((1e-3, 0, 0, 75), (0, 5.6, 0, 75)).save(model := str(tmp_path / "model.json"))
    rig = make(slots=32, model=model, learn_latency=False, attainment_weight=8)  # 13 take 148 ms
    other = rig.make("other", 40, resumable=beside == "a parked session")
    if beside == "remote KV":
        other.status, other.num_computed_tokens = RequestStatus.WAITING_FOR_REMOTE_KVS, 16
    rig.scheduler.add_request(other)
    rig.add(prompt=3000)
    for _ in range(12):
        rig.step()
    assert other.is_finished() == (beside == "nothing")
    rig.add(prompt=10, output=200, xargs={"slo_tpot_ms": 150})
    rig.step(), rig.step()
    crowd, most = [rig.add(prompt=500, output=30) for _ in range(24)], 0
    for _ in range(150):
        rig.step()
        most = max(most, len(rig.scheduler.running))
    assert most == 13 and all(request.is_finished() for request in crowd)
    assert rig.scheduler.max_num_active_reqs == 32
    if beside == "remote KV":
        other.status = RequestStatus.WAITING
    rig.scheduler.finish_requests("other", ABORTED)


def test_equal_arrival_times_29747(make):
    rig, now = make(slots=2), time.time()
    names = [rig.add(f"{k}_parent", [7] * 40, arrival_time=now).request_id for k in range(4)]
    rig.drain()
    assert sorted(rig.finished) == names and rig.counted("requests_total") == 1


def test_tiny_cache_with_many_preemptions_23347_49097(make):
    rig = make(slots=8, blocks=24)
    requests = [rig.add(prompt=20 + k, output=100) for k in range(16)]
    while rig.scheduler.has_unfinished_requests():
        output = rig.step()
        for request in rig.scheduler.running:
            done = request.num_output_tokens + request.num_output_placeholders >= request.max_tokens
            assert (
                done
                or request.is_prefill_chunk
                or output.preempted_req_ids
                or request.request_id in output.num_scheduled_tokens
            )
        assert len(rig.outputs) < 5000
    assert sum(request.num_preemptions for request in requests) > 5
    assert all(request.num_output_tokens == 100 for request in requests)


def test_a_preempted_request_resumes_before_fresh_ones_41951(make):
    rig = make(slots=2, blocks=12)
    long = [rig.add(f"long{k}", 60, 80) for k in range(2)]
    while not (victims := [request for request in long if request.num_preemptions]):
        rig.step()
    rig.add("fresh", 4, 1, arrival_time=time.time() - 30)
    while victims[0].status == RequestStatus.PREEMPTED:
        assert "fresh" not in rig.started
        rig.step()


def test_the_rule_counts_the_running_requests_40004(make):
    rig = make(slots=2)
    rig.add(output=50), rig.add(output=50)
    for _ in range(10):
        rig.step()
    rig.add("late")
    rig.step(), rig.step()
    running = rig.dispatcher.table.requests[rig.dispatcher.rows(DECODES)]
    assert (running["generated"] >= 8).all() and running["hint"].tolist() == [50, 50]


def test_small_requests_pass_one_that_does_not_fit_31731_53571(make):
    rig = make(blocks=100)
    rig.add("holder", 700, 60)
    rig.step()
    missed = {"slo_ttft_ms": 0}
    rig.add("huge", 1200, 2, missed, arrival_time=time.time() - 30)
    small = [rig.add(xargs=missed).request_id for _ in range(12)]
    rig.step()
    assert rig.dispatcher.order()[0].request.request_id == "huge"
    rig.drain()
    assert (
        max(map(rig.finished.index, small))
        < rig.finished.index("holder")
        < rig.finished.index("huge")
    )


def test_an_abort_and_a_reused_id_46011(make):
    rig = make(slots=1)
    rig.add("running", output=10)
    rig.step()
    rig.add("x", 10), rig.add("y", 200)
    rig.step()
    rig.scheduler.finish_requests("x", ABORTED)
    again = rig.add("x", 900)
    rig.drain()
    assert rig.finished == ["running", "y", "x"] and again.num_output_tokens == 4
    assert [rig.counted("requests_total", outcome=o) for o in ("no_slo", "aborted")] == [3, 1]


def test_requests_blocked_on_a_grammar_do_not_block_the_queue_53130(make):
    rig = make(slots=2)
    sampling = SamplingParams(max_tokens=1, structured_outputs=StructuredOutputsParams(regex="a"))
    blocked = [rig.make(f"grammar{k}", 4, sampling_params=sampling) for k in range(3)]
    for request in blocked:
        request.structured_output_request.grammar = Future()
        rig.scheduler.add_request(request)
    others = [rig.add(prompt=300 - 50 * k).request_id for k in range(5)]
    for _ in range(60):
        rig.step()
    assert rig.started == others[::-1] and len(rig.finished) == 5
    for request in blocked:  # as vLLM does when the grammar has compiled
        request.structured_output_request, request.status = None, RequestStatus.WAITING
    rig.drain()
    assert len(rig.finished) == 8


def test_a_request_waiting_for_remote_kv_does_not_block_the_queue_53130(make):
    rig = make(slots=2)
    remote = rig.make("remote", 40)
    remote.status, remote.num_computed_tokens = RequestStatus.WAITING_FOR_REMOTE_KVS, 16
    rig.scheduler.add_request(remote)
    for _ in range(6):
        rig.add(prompt=100)
    for _ in range(60):
        rig.step()
    assert len(rig.finished) == 6 and remote in list(rig.scheduler.kv_holding_waiting)
    remote.status, remote.num_computed_tokens = RequestStatus.WAITING, 0
    rig.drain()
    assert rig.finished[-1] == "remote"


def test_one_long_request_among_endless_short_ones_20608(make):
    rig = make(slots=1, max_wait_ms=1000)
    rig.add("long", 1500, 30)
    for _ in range(150):
        rig.add(output=1), rig.add(output=1)
        rig.step()
    assert "long" in rig.finished and rig.started.index("long") > 5


def test_cost_counts_uncached_tokens_only_51375(make):
    rig, prompt = make(slots=1, learn_latency=False), list(range(10, 410)) * 3
    rig.add("first", prompt)
    rig.drain()
    rig.add("uncached", 300), rig.add("cached", [*prompt, 7])
    rig.drain()
    assert rig.started == ["first", "cached", "uncached"]


def test_a_prefix_cached_while_waiting_is_noticed(make):
    rig, prompt = make(slots=1, learn_latency=False), list(range(10, 410)) * 3
    rig.add("first", prompt, 12), rig.add("sibling", [*prompt, 7], 40)
    rig.step()
    rig.add("uncached", 300, 40)
    rig.drain()
    assert rig.started == ["first", "sibling", "uncached"]


def test_malformed_slos_16862(make):
    rig = make()
    bad = ["soon", [1, 2], math.nan, -5, {"a": 1}, True, ""]
    for value in bad:
        for field in ("slo_e2e_ms", "slo_ttft_ms", "slo_tpot_ms", "output_len_hint"):
            rig.add(xargs={field: value})
    for value in (0, math.inf, 1e308, "250"):
        rig.add(xargs={"slo_tpot_ms": value, "slo_e2e_ms": value, "output_len_hint": value})
    rig.add(xargs={"slo_class": [1]})
    rig.drain()
    assert len(rig.finished) == 33 and rig.counted("malformed_slos_total") == 29


def test_class_names_from_clients_are_bounded(make):
    rig = make(slots=16)
    for k in range(200):
        rig.add(output=1, xargs={"slo_class": f"user-{k}" * (1 + k % 20)})
    rig.drain()
    assert len(rig.dispatcher.lengths.index) == 34
    assert rig.counted("requests_total", slo_class="other") == 168


def test_a_pooling_request_has_no_sampling_parameters(make):
    rig = make()
    rig.add("pool", sampling_params=None, pooling_params=PoolingParams(task="embed"))
    assert rig.dispatcher.prefills == 1
    rig.scheduler.finish_requests("pool", ABORTED)


def test_priority_keeps_its_meaning(make):
    rig = make(slots=1)
    (
        rig.add("cheap", 10, priority=1),
        rig.add("dear", 900, priority=0),
        rig.add("middling", 400, priority=0),
    )
    rig.drain()
    by_priority = rig.scheduler.scheduler_config.policy == "priority"
    assert rig.started == (
        ["middling", "dear", "cheap"] if by_priority else ["cheap", "middling", "dear"]
    )


@pytest.mark.parametrize("limit", [{"slots": 3}, {"blocks": 60}])
def test_a_high_priority_takes_a_place_on_a_full_engine_40004(make, limit):
    rig = make(model="llama-3.1-8b-a100", learn_latency=False, **limit)
    low = [rig.add(prompt=200, output=100, priority=5) for _ in range(3)]
    for _ in range(4):
        rig.step()
    high = rig.add("high", 400, 2, {"slo_ttft_ms": 1000})
    for _ in range(13):
        rig.step()
    by_priority = rig.scheduler.scheduler_config.policy == "priority"
    assert high.is_finished() == any(r.num_preemptions for r in low) == by_priority


def test_a_request_near_the_bound_evicts_one_that_passed_it(make):
    rig = make(slots=1, max_wait_ms=2000, learn_latency=False)
    lie = {"output_len_hint": 1}
    passed, endless = rig.add("passed", 900, 2), rig.add("endless", 10, 300, lie, forced=False)
    for _ in range(40):
        rig.step()
    assert rig.started[:2] == ["endless", "passed"] and passed.is_finished()
    assert endless.num_preemptions == 1


def test_a_fault_in_the_hook_leaves_the_stock_order(make):
    rig = make(slots=1)
    rig.broken, rig.dispatcher.decide = True, None
    names = [rig.add(prompt=300 - 50 * k).request_id for k in range(4)]
    rig.drain()
    assert rig.finished == names and rig.counted("fallbacks_total", cause="hook") == 1


def test_random_traffic_loses_and_repeats_nothing(make):
    rig, rng, added, aborted = make(slots=6, blocks=60, budget=256), random.Random(1), [], []
    for _ in range(300):
        for _ in range(rng.choice([0, 0, 0, 1, 2])):
            slo = {"slo_ttft_ms": rng.uniform(0, 5000), "slo_tpot_ms": 90}
            added.append(
                rig.add(
                    None, rng.randint(1, 500), rng.randint(1, 40), slo, priority=rng.randint(0, 1)
                )
            )
        if (
            rng.random() < 0.1
            and not (victim := rng.choice(added or [None]) or rig.make()).is_finished()
        ):
            aborted += [
                r.request_id for r in rig.scheduler.finish_requests(victim.request_id, ABORTED)
            ]
        busy = len(rig.scheduler.running) or not rig.scheduler.waiting
        assert rig.step().num_scheduled_tokens or busy
    rig.drain()
    assert sorted(rig.finished + aborted) == sorted(request.request_id for request in added)
    assert rig.counted("requests_total") == len(added)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"attainment_wieght": 2}, "gpusa.attainment_wieght: no such setting"),
        ({"classes": {"chat": {"slo_ttft_ms": "fast"}}}, "gpusa.classes.chat.slo_ttft_ms"),
        ({"model": "absent.json"}, "model 'absent.json'"),
        ({"max_wait_ms": -1}, "gpusa.max_wait_ms"),
    ],
)
def test_a_wrong_setting_stops_start_up(tiny, settings, message):
    with pytest.raises(ValueError, match=message):
        Rig(tiny, **settings)


def test_steps_that_ask_for_no_grammar_are_booked_all_the_same(tiny):
    rig = Rig(tiny, slots=2)
    rig.scheduler.get_grammar_bitmask = lambda output: None  # as for a pooling model
    for _ in range(6):
        rig.add()
    rig.drain()
    summary = rig.scheduler.gpusa_start.metrics.summary()
    assert len(rig.finished) == 6 and not len(rig.scheduler.gpusa.dispatcher)
    assert "6 with no SLO" in summary and "0 fallbacks" in summary
    rig.scheduler.shutdown()


def test_a_step_is_timed_with_the_work_around_it(make):
    """The rig's clock moves only between steps, and an idle spell is no part of one."""
    rig = make()
    for _ in range(6):
        rig.add(output=30)
        rig.drain()
        rig.clock.ms += 5000
    assert rig.dispatcher.timing.refit().decode_ms(1, 47, 1) == pytest.approx(70, rel=0.05)
