"""How long a server's steps may be, on a clock that the test keeps."""

import io
import json
import logging

import pytest

from gpusa import Planner, Queue, latency
from gpusa.online import Capacity, LiveDispatcher, Metrics, Options, SeqState, Slo, Step
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival


@pytest.fixture(params=latency.PRESETS)
def dispatcher(request):
    options = Options(model=request.param, learn_latency=False)
    made = LiveDispatcher(options, Capacity(64, 8192), Metrics("0", logging.getLogger()))
    made.add(SeqState(None, 0.0, 8000))
    return made


def step_ms(dispatcher, chunks):
    return Step(len(chunks), sum(chunks.values()), 0, 0).ms(dispatcher.timing.model)


@pytest.mark.parametrize("preset", latency.PRESETS)
def test_a_server_the_simulator_and_the_planner_give_a_long_prompt_the_same_chunk(preset):
    options = Options(model=preset)
    server = LiveDispatcher(options, Capacity(64, 8192), Metrics("0", logging.getLogger()))
    server.add(seq := SeqState(None, 0.0, 8000))
    setup, log = Setup(options, slots=64, token_budget=8192), io.StringIO()
    simulate([Arrival(0, "a", 8000, 1, Slo())], "anneal", setup, steps_out=log)
    ((_, simulated),) = json.loads(log.getvalue().splitlines()[0])["prefill"]
    planned = Planner(preset, 64, 8192, admit_only=False).plan(Queue([8000], 1)).chunks.item()
    assert server.decide(0.0).chunks[seq] == simulated == planned < 8000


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
