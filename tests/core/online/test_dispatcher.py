"""The step rule, one decision at a time."""

from dataclasses import replace

import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online import Capacity, Dispatcher, Lengths, Options, SeqState, Slo, Step, Timing

MODEL = LatencyModel.preset("qwen3-32b-2xh100")


def make(model=MODEL, options=None, **limits):
    options, capacity = options or Options(), Capacity(64, 8192)._replace(**limits)
    return Dispatcher(options, capacity, Lengths(options), Timing(model, options.learn_latency))


def arrive(dispatcher, input_len, at=0.0, hint=10, priority=0, tenant="", **slo):
    seq = SeqState(None, at, input_len, Slo(**slo), hint=hint, priority=priority, tenant=tenant)
    dispatcher.add(seq)
    return seq


def run(dispatcher, seq, prefilled=None, generated=1, first=0.0):
    seq.resident, seq.generated, seq.first_token_ms = True, generated, first
    seq.prefilled = seq.input_len + generated if prefilled is None else prefilled
    dispatcher.update([seq], first or 0.0)
    return seq


def order(dispatcher, now=0.0):
    dispatcher.decide(now)
    return dispatcher.order()


@pytest.mark.parametrize("tpot_ms", [20, 30, 80])
def test_a_chunk_is_the_largest_that_keeps_a_decode_request_on_time(tpot_ms):
    dispatcher = make()
    run(dispatcher, arrive(dispatcher, 100, hint=2, tpot_ms=tpot_ms))
    long = run(dispatcher, arrive(dispatcher, 9000), prefilled=4000, generated=0)
    chunk = dispatcher.decide(0).chunks[long]
    fits, over = (Step(1, n, 1, 101, n * (4000 + n / 2)).ms(MODEL) for n in (chunk, chunk + 1))
    assert fits <= tpot_ms < over


def test_drafts_cost_time_and_budget_and_their_tokens_lengthen_a_step():
    dispatcher = make(replace(MODEL, drafts=3, accepted=1.5))
    run(dispatcher, arrive(dispatcher, 100, tpot_ms=12))
    long = arrive(dispatcher, 9000)
    chunk = dispatcher.decide(0).chunks[long]
    fits, over = (Step(1, n, 1, 101, n * n / 2, 3).ms(MODEL) for n in (chunk, chunk + 1))
    assert fits <= 2.5 * 12 - 1.5 * 12 / 20 < over  # less a twentieth of its margin
    dispatcher.set_capacity(token_budget=100)
    assert dispatcher.decide(0).chunks[long] == 96


def test_a_short_prompt_passes_a_long_one_that_has_begun():
    dispatcher = make()
    long = run(dispatcher, arrive(dispatcher, 30_000, ttft_ms=9000), prefilled=2000, generated=0)
    short = arrive(dispatcher, 30, at=200, ttft_ms=400)
    chunks = dispatcher.decide(200).chunks
    assert list(chunks) == [short, long] and chunks[short] == 30


def test_the_costliest_is_given_up_and_not_the_last():
    dispatcher = make()
    costly = arrive(dispatcher, 5000, at=-700, ttft_ms=1050)
    cheap = [arrive(dispatcher, 4000, ttft_ms=780) for _ in range(3)]
    assert order(dispatcher) == [*cheap, costly]
    missed = dispatcher.table.requests["missed"]
    assert [missed[seq.row] for seq in (costly, *cheap)] == [True, False, False, False]


@pytest.mark.parametrize("e2e_ms, ends_first", [(1500, True), (3000, False)])
def test_an_end_to_end_deadline_is_ordered_as_if_it_were_nearer(e2e_ms, ends_first):
    dispatcher = make()
    chat, code = arrive(dispatcher, 3000, ttft_ms=1000), arrive(dispatcher, 3000, e2e_ms=e2e_ms)
    assert order(dispatcher) == ([code, chat] if ends_first else [chat, code])


@pytest.mark.parametrize("spare", [{}, {"ttft_ms": 60_000}, {"e2e_ms": 600_000}, {"tpot_ms": 50}])
def test_a_request_that_has_missed_goes_between_the_urgent_and_those_with_time_to_spare(spare):
    dispatcher = make()
    patient = [arrive(dispatcher, 50, at=-900, **spare) for _ in range(20)]
    missed = arrive(dispatcher, 20_000, at=-50, ttft_ms=1)
    urgent = arrive(dispatcher, 500, ttft_ms=500)
    assert order(dispatcher) == [urgent, missed, *patient]


def test_a_request_with_time_to_spare_comes_forward_as_its_deadline_nears():
    dispatcher = make()
    cheap, timed = arrive(dispatcher, 50), arrive(dispatcher, 3000, ttft_ms=20_000)
    assert order(dispatcher) == [cheap, timed] and order(dispatcher, 19_500) == [timed, cheap]


def test_any_queue_is_sorted_by_priority_and_then_by_cost():
    dispatcher, rng = make(), np.random.default_rng(0)
    for count in (1, 2, 30, 700):
        for tokens in rng.integers(1, 5000, count).tolist():
            arrive(dispatcher, tokens, priority=int(rng.integers(3)))
        keys = [(seq.priority, seq.input_len) for seq in order(dispatcher)]
        assert keys == sorted(keys) and len(keys) == dispatcher.prefills


def test_an_end_to_end_deadline_slows_missed_prompts_more_than_others():
    def chunk(**slo):
        dispatcher = make()
        run(dispatcher, arrive(dispatcher, 100, hint=100, e2e_ms=560))
        seq = arrive(dispatcher, 9000, **slo)
        return dispatcher.decide(0).chunks[seq]

    assert chunk(ttft_ms=1) < 20 < chunk(ttft_ms=5000) < 500


def test_the_victim_has_the_lowest_priority_and_then_the_least_to_compute_again():
    dispatcher, victims = make(), []
    sizes = (100, 0), (900, 1), (500, 1), (50, 0)
    seqs = [run(dispatcher, arrive(dispatcher, n, priority=priority)) for n, priority in sizes]
    assert not dispatcher.decide(0).evicted
    for _ in range(4):
        dispatcher.set_free_kv_tokens(-1)
        victims += dispatcher.decide(0).evicted
    assert victims == [seqs[2], seqs[1], seqs[3]]  # the last resident stays


def test_where_prefixes_are_reused_an_uncached_request_leaves_them_memory():
    def admitted(reused, **slo):
        dispatcher = make(kv_tokens=10_000)
        for _ in range(100):
            dispatcher.add(seq := SeqState(None, 0.0, 1000, prefilled=reused))
            dispatcher.withdraw(seq)
        run(dispatcher, arrive(dispatcher, 4000))
        return arrive(dispatcher, 4000, **slo) in dispatcher.decide(0).chunks

    assert admitted(0) and admitted(900, ttft_ms=600) and not admitted(900)


@pytest.mark.parametrize("generated, waits", [(1, True), (20, False)])
def test_a_small_chunk_waits_for_more_slack_where_a_prefill_has_a_fixed_cost(
    model, generated, waits
):
    dispatcher = make(model)
    run(dispatcher, arrive(dispatcher, 100, tpot_ms=70), generated=generated)
    arrive(dispatcher, 1500)
    assert bool(dispatcher.decide(0).chunks) != waits


def test_no_admission_makes_decoding_alone_too_slow_for_a_tpot(model):
    dispatcher = make(model)
    run(dispatcher, arrive(dispatcher, 10, tpot_ms=30), generated=900)
    for _ in range(60):
        arrive(dispatcher, 10)
    count = 1 + len(dispatcher.decide(0).chunks)
    decoding = Step(0, 0, 1, 910).ms(model) + (count - 1) * (0.275 + 10 * 0.0002)
    assert 30 - 0.277 < decoding <= 30


def test_an_overdue_request_goes_first_and_at_full_speed():
    dispatcher = make()
    old = arrive(dispatcher, 6000, ttft_ms=1)
    run(dispatcher, arrive(dispatcher, 100, at=55_000, tpot_ms=20), first=55_000)
    fresh = arrive(dispatcher, 100, at=55_000, ttft_ms=900)
    assert dispatcher.decide(55_000).chunks == {old: 6000, fresh: 100}


@pytest.mark.parametrize("limits", [{"slots": 2}, {"kv_tokens": 1500}])
def test_near_the_bound_a_request_evicts_one_that_passed_it(limits):
    dispatcher = make(**limits)
    earlier = run(dispatcher, arrive(dispatcher, 100, at=-10))
    old = arrive(dispatcher, 1000, priority=5)
    later = run(dispatcher, arrive(dispatcher, 1000, at=10), first=20)
    assert dispatcher.decide(55_000)[:3] == ({}, [], [])
    assert dispatcher.decide(58_000)[:3] == ({old: 1000}, [], [later])
    assert earlier not in dispatcher.order()


def test_a_backlog_that_fcfs_would_also_have_is_not_overdue():
    dispatcher = make()
    backlog = [arrive(dispatcher, 9000 - k, at=k / 10) for k in range(1000)]
    assert order(dispatcher, 200_000) == backlog[::-1]


@pytest.mark.parametrize(
    "priority, ttft_ms, takes", [(-1, 900, True), (-1, 9e4, False), (0, 900, False)]
)
def test_a_higher_priority_takes_step_time_when_its_slo_needs_it(priority, ttft_ms, takes):
    dispatcher = make()
    run(dispatcher, arrive(dispatcher, 100, tpot_ms=16))
    seq = arrive(dispatcher, 8000, priority=priority, ttft_ms=ttft_ms)
    assert (dispatcher.decide(0).chunks[seq] > 1000) == takes


@pytest.mark.parametrize("limits", [{"slots": 2}, {"kv_tokens": 2500}])
@pytest.mark.parametrize("priority, now, takes", [(0, 500, True), (0, 0, False), (2, 500, False)])
def test_a_higher_priority_takes_a_slot_or_memory_when_its_slo_needs_it(
    limits, priority, now, takes
):
    dispatcher = make(**limits)
    _, lowest = (run(dispatcher, arrive(dispatcher, 1000, priority=p)) for p in (1, 2))
    seq = arrive(dispatcher, 1000, priority=priority, ttft_ms=1000)
    assert dispatcher.decide(now)[:3] == (({seq: 1000}, [], [lowest]) if takes else ({}, [], []))


def test_nobody_is_evicted_if_that_would_not_make_room():
    dispatcher = make(kv_tokens=2500)
    run(dispatcher, arrive(dispatcher, 2000)), run(dispatcher, arrive(dispatcher, 100, priority=1))
    arrive(dispatcher, 1000, ttft_ms=1000)
    assert dispatcher.decide(500)[:3] == ({}, [], [])


@pytest.mark.parametrize("priority, now, pauses", [(1, 0, True), (0, 0, False), (1, 1990, False)])
def test_lower_priorities_pause_for_a_tpot_but_not_past_max_pause(priority, now, pauses):
    dispatcher = make()
    crowd = [run(dispatcher, arrive(dispatcher, 9000, priority=priority)) for _ in range(40)]
    run(dispatcher, arrive(dispatcher, 100, at=now, tpot_ms=20), first=now)
    paused = dispatcher.decide(now).paused
    assert bool(paused) == pauses and set(paused) < set(crowd)
    rest = 40 - len(paused)
    assert (Step(0, 0, rest + 1, 9001 * rest + 101).ms(MODEL) <= 20) == pauses


def test_catching_up_for_a_low_priority_leaves_a_higher_one_its_tpot():
    dispatcher = make()
    old = arrive(dispatcher, 6000, priority=1)
    run(dispatcher, arrive(dispatcher, 100, at=55_000, tpot_ms=30), first=55_000)
    assert 300 < dispatcher.decide(55_000).chunks[old] < 400


@pytest.mark.parametrize("share, admitted", [(0, 0), (0.25, 5), (0.5, 10)])
def test_a_tenant_gets_its_share_of_the_admissions(share, admitted):
    dispatcher = make(options=Options(tenant_share=0, tenant_shares={"quiet": share}), slots=1)
    for _ in range(40):
        arrive(dispatcher, 100, tenant="loud", ttft_ms=1), arrive(dispatcher, 100, tenant="quiet")
    served = []
    for _ in range(20):
        (seq,) = dispatcher.decide(0).chunks
        served.append(seq.tenant)
        dispatcher.finish(run(dispatcher, seq), 0)
    assert served.count("quiet") == admitted


def test_tenants_that_have_left_take_no_room():
    dispatcher = make()
    for k in range(500):
        dispatcher.withdraw(arrive(dispatcher, 100, tenant=str(k)))
    assert len(dispatcher.table.tenants) == 64 and not dispatcher.table.totals["tenants"]


@pytest.mark.parametrize("calibrated", [False, True])
def test_shedding_goes_by_the_model_only_once_it_is_known(calibrated):
    dispatcher = make(options=Options(shed=True, learn_latency=not calibrated))
    late, slow = arrive(dispatcher, 10, at=-200, ttft_ms=150), arrive(dispatcher, 9000, ttft_ms=150)
    run(dispatcher, arrive(dispatcher, 900, at=-200, ttft_ms=150), prefilled=100, generated=0)
    assert dispatcher.decide(0).shed == ([late, slow] if calibrated else [late])
    assert len(dispatcher) == 2 - calibrated and not dispatcher.decide(0).shed
