"""Which of two instances an arrival goes to, under the rule `work`."""

import math

import pytest

from gpusa import LatencyModel
from gpusa.online import Capacity, Dispatcher, Lengths, Options, SeqState, Slo, Timing, assignment

FAST = LatencyModel.preset("qwen3-32b-2xh100")
SLOW = LatencyModel(*([2 * x for x in part] for part in (FAST.prefill, FAST.decode)))
STREAMED = Slo(tpot_ms=40)


def instance(prompts=(), streams=0, model=FAST, slots=64, arrived_ms=0.0, slo=STREAMED, made=1):
    dispatcher = Dispatcher(Options(), Capacity(slots, 8192), Lengths(Options()), Timing(model))
    for tokens in prompts:
        dispatcher.add(SeqState(None, arrived_ms, tokens, Slo(ttft_ms=5000), hint=20))
    for _ in range(streams):
        dispatcher.add(seq := SeqState(None, -60_000.0, 500, slo, hint=200))
        seq.resident, seq.prefilled, seq.generated, seq.first_token_ms = True, 500 + made, made, 0
        dispatcher.update([seq], 0.0)
    return dispatcher


def choice(fleet, input_len, output_len=20, kv_tokens=(math.inf, math.inf), gap_ms=1e9, **slo):
    """The same whichever instance is listed first, so that no tie decides it. Prompts of 1,000
    tokens have been coming `gap_ms` apart."""

    def choose(order):
        router, earlier = assignment.Router("work"), SeqState(None, 0.0, 1000, Slo(**slo))
        for k in range(-20, 0):
            router.choose([assignment.load(instance(), earlier, math.inf, 0.0)] * 2, k * gap_ms)
        return router.choose(order, 0.0)

    seq = SeqState(None, 0.0, input_len, Slo(**slo), hint=output_len)
    loads = [assignment.load(one, seq, kv, 0.0) for one, kv in zip(fleet, kv_tokens, strict=True)]
    first, second = choose(loads), choose(loads[::-1])
    assert first == 1 - second
    return first


def test_a_short_prompt_goes_beside_a_long_one_and_a_long_one_beside_short_ones():
    fleet = instance([8000] * 10), instance([300] * 40)
    assert (choice(fleet, 300, 2), choice(fleet, 8000)) == (0, 1)


def test_in_a_quiet_fleet_the_prompts_ahead_are_soon_streams_to_hold_up():
    fleet = instance([8000]), instance([300] * 4)
    assert (choice(fleet, 300, 2), choice(fleet, 8000)) == (0, 0)
    assert choice(fleet, 300, 20) == 1  # it would pass the long one, but decode in its slow steps


def test_a_long_output_waits_for_the_faster_instance_and_a_short_one_does_not():
    fleet = instance([1000] * 4), instance(model=SLOW)
    assert (choice(fleet, 1000, 400), choice(fleet, 1000, 2)) == (0, 1)


def test_streams_go_beside_streams_and_long_prompts_away_from_them():
    fleet = instance(), instance(streams=6)
    assert choice(fleet, 4000, 10, gap_ms=200) == 0
    assert choice(fleet, 100, 400, gap_ms=200, tpot_ms=40) == 1


@pytest.mark.parametrize("gap_ms, made", [(20_000, 20), (200, 195)])
def test_streams_part_if_few_prompts_come_or_the_others_are_about_to_end(gap_ms, made):
    fleet = instance(), instance(streams=3, made=made)
    assert choice(fleet, 1000, 200, gap_ms=gap_ms) == 0
    assert choice((instance(), instance(streams=3, made=20)), 1000, 200, gap_ms=200) == 1


@pytest.mark.parametrize(
    "slo, made, expected",
    [
        *((Slo(e2e_ms=65_000), 50, 1), (Slo(e2e_ms=600_000), 50, 0), (Slo(e2e_ms=50_000), 50, 0)),
        *((STREAMED, 2, 1), (STREAMED, 50, 0)),
    ],
)
def test_a_prompt_holds_up_two_safe_streams_sooner_than_one_at_risk(slo, made, expected):
    fleet = instance(streams=1, slo=slo, made=made), instance(streams=2, made=50)
    assert choice(fleet, 4000) == expected


@pytest.mark.parametrize(
    "streams, earlier, tpot_ms, expected",
    [
        *((16, Slo(), tpot_ms, 1) for tpot_ms in (0, 40)),
        *((16, Slo(), tpot_ms, 0) for tpot_ms in (4000, math.inf)),
        (4, Slo(), 40, 0),
        (16, Slo(tpot_ms=40), 40, 0),
    ],
)
def test_a_tight_tpot_joins_the_others_in_a_busy_fleet_that_has_requests_with_none(
    streams, earlier, tpot_ms, expected
):
    fleet, router = (instance(), instance([2000], streams)), assignment.Router("work")
    for slo in (earlier, Slo(tpot_ms=tpot_ms)):
        seq = SeqState(None, 0.0, 100, slo, hint=20)
        chosen = router.choose([assignment.load(one, seq, math.inf, 0.0) for one in fleet])
    assert chosen == expected


def test_a_stream_avoids_a_backlog():
    assert choice((instance([8000] * 8, streams=6), instance(streams=6)), 100, 200, tpot_ms=40) == 1


def test_an_instance_is_not_preferred_for_predicting_a_shorter_output():
    fleet = instance([2000]), instance()
    for dispatcher, length in zip(fleet, (50, 500), strict=True):
        row = dispatcher.lengths.row(dispatcher.lengths.register("default"), 1000)
        dispatcher.lengths.observe([row] * 200, [length] * 200)
        dispatcher.lengths.refresh()
    loads = [assignment.load(one, SeqState(None, 0.0, 1000), math.inf, 0.0) for one in fleet]
    assert loads[0].added_ms < loads[1].added_ms
    assert assignment.Router("work").choose(loads) == 1


def test_it_does_not_matter_how_a_model_splits_the_fixed_cost_of_a_step():
    split = LatencyModel(FAST.prefill, (*FAST.decode[:2], 10 / 1024, 3.3), FAST.attention)
    seq, fleet = SeqState(None, 0.0, 4000), (instance([900], 3, model) for model in (FAST, split))
    one, two = (assignment.load(each, seq, math.inf, 0.0).added_ms for each in fleet)
    assert one == pytest.approx(two)


def test_models_that_are_alike_are_pooled():
    def decoding(per_decode, fixed):
        return LatencyModel(FAST.prefill, (FAST.decode[0], per_decode, 0, fixed), FAST.attention)

    one, none, slow, two = assignment.pooled([decoding(0.2, 13), None, SLOW, decoding(0.6, 12)])
    assert (one, none, slow) == (two, None, SLOW)
    assert one.decode[1:] == pytest.approx((0.4, 0, 12.5))
    assert assignment.pooled([None]) == [None]


def test_prompts_that_have_missed_count_for_less():
    assert choice((instance([2000] * 3), instance([2000] * 4, arrived_ms=-6000)), 2000) == 1


@pytest.mark.parametrize("slots, kv_tokens, expected", [(64, 1e6, 0), (4, 1e6, 1), (64, 2500, 1)])
def test_a_full_instance_is_passed_over_for_a_busier_one(slots, kv_tokens, expected):
    fleet = instance(streams=4, slots=slots), instance(streams=20)
    assert choice(fleet, 500, 200, (kv_tokens, 1e6)) == expected
