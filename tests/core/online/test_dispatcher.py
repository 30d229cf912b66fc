"""The step rule, one decision at a time."""

import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online import (
    Annealing,
    Capacity,
    Dispatcher,
    Lengths,
    Options,
    SeqState,
    Slo,
    Step,
    Timing,
)
from gpusa.online import parameters as space
from gpusa.online.snapshot import Plan

MODEL = LatencyModel.preset("qwen3-32b-2xh100")


def make(model=MODEL):
    return Dispatcher(Options(), Capacity(64, 8192), Lengths(Options()), Timing(model))


def arrive(dispatcher, input_len, at=0.0, hint=10, **slo):
    dispatcher.add(seq := SeqState(None, at, input_len, Slo(**slo), hint=hint))
    return seq


def run(dispatcher, seq, prefilled=None, generated=1, first=0.0):
    seq.resident, seq.generated, seq.first_token_ms = True, generated, first
    seq.prefilled = seq.input_len + generated if prefilled is None else prefilled
    dispatcher.update([seq], first or 0.0)
    return seq


def follow(dispatcher, order=(), relegated=(), **coordinates):
    point = np.array(space.Rule(*space.START)._replace(**coordinates))
    plan = Plan(point, np.array(order, np.int64), np.isin(order, relegated))
    dispatcher.plan(lambda snapshot: plan, 0.0)


@pytest.mark.parametrize("tpot_ms", [20, 30, 80])
def test_a_chunk_is_the_largest_that_keeps_a_stream_on_time(tpot_ms):
    dispatcher = make()
    run(dispatcher, arrive(dispatcher, 100, hint=2, tpot_ms=tpot_ms))
    long = run(dispatcher, arrive(dispatcher, 9000), prefilled=4000, generated=0)
    chunk = dispatcher.decide(0).chunks[long]
    fits, over = (Step(1, n, 1, 101, n * (4000 + n / 2)).ms(MODEL) for n in (chunk, chunk + 1))
    assert fits <= tpot_ms < over


def test_a_short_prompt_passes_a_long_one_that_has_begun():
    dispatcher = make()
    long = run(dispatcher, arrive(dispatcher, 30_000, ttft_ms=9000), prefilled=2000, generated=0)
    short = arrive(dispatcher, 30, at=200, ttft_ms=400)
    chunks = dispatcher.decide(200).chunks
    assert list(chunks) == [short, long] and chunks[short] == 30


def test_the_costliest_is_given_up_and_not_the_last():
    dispatcher = make()
    follow(dispatcher, cost_scale_ms=1)
    costly = arrive(dispatcher, 8000, at=-500, ttft_ms=1000)
    cheap = [arrive(dispatcher, 4000, ttft_ms=650) for _ in range(3)]
    assert dispatcher.order() == [costly, *cheap]
    dispatcher.decide(0)
    assert dispatcher.order() == [*cheap, costly]


@pytest.mark.parametrize("share, ends_first", [(0, True), (1, False)])
def test_an_end_to_end_deadline_may_be_ordered_as_if_it_were_nearer(share, ends_first):
    dispatcher = make()
    follow(dispatcher, e2e_share=share)
    chat, code = arrive(dispatcher, 500, ttft_ms=2000), arrive(dispatcher, 500, e2e_ms=3000)
    assert dispatcher.order() == ([code, chat] if ends_first else [chat, code])


def test_a_streams_end_to_end_deadline_stops_relegated_prompts_and_slows_the_others():
    dispatcher = make()
    run(dispatcher, arrive(dispatcher, 100, hint=100, e2e_ms=1500))
    arrive(dispatcher, 900, at=-50, ttft_ms=1)
    assert not dispatcher.decide(0).chunks
    hopeful = arrive(dispatcher, 9000, ttft_ms=5000)
    ((seq, chunk),) = dispatcher.decide(0).chunks.items()
    prefill_ms, decode_ms = (Step(n > 0, n, 1, 101).ms(MODEL) for n in (chunk, 0))
    reach = 1 + 1500 / (2 * decode_ms)
    risk = 2 * reach * (40**2 + 1) / (40**2 + reach**2) ** 2
    price = dispatcher.rule.e2e_price * decode_ms * 2**1.5 / MODEL.prefill_ms(1, 9000)
    assert seq is hopeful and prefill_ms == pytest.approx(2 * decode_ms * price / risk, rel=0.01)
    dispatcher.withdraw(hopeful)
    assert dispatcher.decide(1500).chunks  # the stream is lost


def test_a_lost_stream_is_evicted_before_a_smaller_one_with_hope():
    dispatcher = make()
    hopeful = run(dispatcher, arrive(dispatcher, 100))
    lost = run(dispatcher, arrive(dispatcher, 900, at=-50, ttft_ms=1))
    assert not dispatcher.decide(0).evicted
    dispatcher.set_free_kv_tokens(-1)
    assert dispatcher.decide(0).evicted == [lost]
    dispatcher.set_free_kv_tokens(-1)
    assert not dispatcher.decide(0).evicted and hopeful not in dispatcher.order()


@pytest.mark.parametrize("now, paused", [(10, True), (1900, False)])
def test_a_lost_stream_pauses_for_prompts_but_not_past_the_bound(now, paused):
    dispatcher = make()
    follow(dispatcher, pause_ms=0)
    lost = run(dispatcher, arrive(dispatcher, 900, at=-50, ttft_ms=1))
    run(dispatcher, arrive(dispatcher, 100, tpot_ms=30), first=now)
    arrive(dispatcher, 5000, at=now)
    assert dispatcher.decide(now).paused == [lost] * paused


@pytest.mark.parametrize(
    "hold, now, ttft_ms, held",
    [(0.6, 0, 9e3, True), (0.6, 1000, 9e3, False), (0.6, 0, 300, False), (0, 0, 9e3, False)],
)
def test_a_prompt_may_wait_briefly_to_share_a_prefills_fixed_cost(model, hold, now, ttft_ms, held):
    dispatcher = make(model)
    follow(dispatcher, hold_ms=hold)
    run(dispatcher, arrive(dispatcher, 100), first=now)
    arrive(dispatcher, 100, ttft_ms=ttft_ms)
    assert bool(dispatcher.decide(now).chunks) != held


def overdue_chunks(tokens, rounds, evict_after=None):
    """(round, which, chunk) for two hopeless old prompts, while fresh ones come one a round."""
    dispatcher, served = make(), []
    for _ in range(100):
        dispatcher.withdraw(arrive(dispatcher, 9000))
    old = [arrive(dispatcher, tokens, at=-2e5 + k, ttft_ms=1) for k in range(2)]
    dispatcher.decide(0), dispatcher.decide(0)  # each relegates one
    for turn in range(rounds):
        fresh = arrive(dispatcher, 9000, ttft_ms=5000)
        while (step := next(iter(dispatcher.decide(0).chunks.items()), [None]))[0] in old:
            seq, done = step[0], step[0].prefilled + step[1]
            served.append((turn, old.index(seq), step[1]))
            if done == tokens:
                dispatcher.finish(run(dispatcher, seq), 0)
            else:
                run(dispatcher, seq, prefilled=done, generated=0, first=None)
        if turn == evict_after:
            old[0].resident, old[0].prefilled = False, 0
            dispatcher.update(old[:1], 0)
        dispatcher.finish(run(dispatcher, fresh), 0)
    return served


def test_short_overdue_prompts_get_a_tenth_of_the_admissions():
    assert overdue_chunks(2000, 25) == [(10, 0, 2000), (19, 1, 2000)]


def test_a_very_long_overdue_prompt_is_served_in_turns_of_the_usual_size():
    served = overdue_chunks(100_000, 200)
    by_turn = np.bincount([turn for turn, _, _ in served], [chunk for _, _, chunk in served])
    assert sum(chunk for _, which, chunk in served if which == 0) == 100_000
    assert by_turn.max() < 40_000 and np.count_nonzero(by_turn) > 5


def test_once_evicted_between_turns_it_goes_in_one():
    served = overdue_chunks(100_000, 40, evict_after=12)
    later = [(turn, chunk) for turn, which, chunk in served if turn > 12 and which == 0]
    assert len({turn for turn, _ in later}) == 1 and sum(chunk for _, chunk in later) == 100_000


def test_spare_time_goes_to_the_overdue_before_cheaper_relegated_prompts():
    dispatcher = make()
    old, cheap = (arrive(dispatcher, n, at, ttft_ms=1) for n, at in ((3000, -2e5), (50, -1e3)))
    for _ in range(3):  # each relegates one
        chunks = dispatcher.decide(0).chunks
    assert list(chunks) == [old, cheap]


def test_a_plans_order_holds_and_arrivals_fall_in_between():
    dispatcher = make()
    a, b, c = (arrive(dispatcher, tokens) for tokens in (100, 3000, 6000))
    follow(dispatcher, [2, 1, 0], relegated=[1])
    late = arrive(dispatcher, 1000)
    assert dispatcher.order() == [c, late, a, b]


def test_a_stale_plan_leaves_a_reused_row_alone():
    dispatcher = make()
    gone, stays = arrive(dispatcher, 100), arrive(dispatcher, 3000)
    plan = Plan(space.START, np.array([1, 0]), np.array([False, True]))
    task, row = dispatcher.planning(lambda snapshot: plan, 0.0), gone.row
    dispatcher.finish(gone, 0.0, completed=False)
    new = arrive(dispatcher, 100)
    dispatcher.adopt(task())
    assert new.row == row and dispatcher.order() == [new, stays]


@pytest.mark.parametrize("order, point", [([0, 0], 0.5), ([2], 0.5), ([0], np.nan), ([0], 2.0)])
def test_a_plan_that_makes_no_sense_is_refused(order, point):
    dispatcher = make()
    arrive(dispatcher, 100), arrive(dispatcher, 200)
    with pytest.raises(RuntimeError, match="no order of the prompts, or no rule"):
        follow(dispatcher, order, optimism=point)


@pytest.mark.parametrize("tokens, searched", [(2000, True), (10**7, False)])
def test_rollouts_that_run_out_of_steps_are_not_believed(tokens, searched):
    dispatcher, search = make(), Annealing(Options())
    for k in range(30):
        arrive(dispatcher, tokens + 100 * k, hint=200, tpot_ms=30)
    plan = dispatcher.planning(search, 0.0)().plan
    assert bool(len(plan.order)) == searched
