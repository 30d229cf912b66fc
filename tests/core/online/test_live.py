"""How long a server's steps may be, on a clock that the test keeps."""

import logging

import pytest

from gpusa import latency
from gpusa.online import Capacity, LiveDispatcher, Metrics, Options, SeqState, Slo, Step


@pytest.fixture(params=latency.PRESETS)
def dispatcher(request):
    options = Options(model=request.param, learn_latency=False)
    made = LiveDispatcher(options, Capacity(64, 8192), None, Metrics("0", logging.getLogger()))
    made.add(SeqState(None, 0.0, 8000))
    yield made
    made.close()


def step_ms(dispatcher, chunks):
    return Step(len(chunks), sum(chunks.values()), 0, 0).ms(dispatcher.timing.model)


def test_a_short_prompt_that_waits_two_steps_behind_a_long_one_is_in_time(dispatcher):
    start_ms = 2 * step_ms(dispatcher, dispatcher.decide(0.0).chunks)
    dispatcher.add(short := SeqState(None, 0.0, 30, Slo(ttft_ms=400)))
    chunks = dispatcher.decide(start_ms).chunks
    assert chunks[short] == 30 and start_ms + step_ms(dispatcher, chunks) < 400


@pytest.mark.parametrize("spare_ms", [15, 40])
def test_a_step_is_filled_as_far_as_a_first_token_allows(dispatcher, spare_ms):
    dispatcher.add(short := SeqState(None, 0.0, 30, Slo(ttft_ms=1000)))
    room_ms = step_ms(dispatcher, {short: 30}) + spare_ms
    chunks = dispatcher.decide(1000 - dispatcher.engine.margin_ms - room_ms).chunks
    assert chunks[short] == 30 and room_ms - 7 < step_ms(dispatcher, chunks) <= room_ms


def test_a_prompt_that_is_late_anyway_shortens_no_step(dispatcher):
    dispatcher.add(SeqState(None, 0.0, 30, Slo(ttft_ms=1000)))
    assert step_ms(dispatcher, dispatcher.decide(990.0).chunks) > 100
