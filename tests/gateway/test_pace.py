import pytest
from gpusa_gateway.pace import Pace

from gpusa.online.sequence import SeqState
from gpusa.online.timing import Step, Timing


def test_streams_correct_a_model_that_is_ten_times_too_slow(model):
    timing = Timing(model)
    pace, now, decoding = Pace(timing, 2048), 0.0, []
    for k in range(60):
        pace.restart(now)
        fresh = SeqState(None, now, 100 + 37 * k % 900)
        for step in range(9):
            context = sum(seq.input_len + seq.generated for seq in decoding)
            now += (
                Step(step == 0, fresh.input_len * (step == 0), len(decoding), context).ms(model)
                / 10
            )
            for seq in decoding:
                seq.generated += 1
                pace.tokens(seq, 1)
                pace.mark(step == 0, now)
            if step == 0:
                pace.first_token(fresh, False, now)
                pace.tokens(fresh, 1, first=True)
                for seq in decoding[: -(k % 12 + 1)]:
                    pace.leave(seq)
                decoding = [*decoding[-(k % 12 + 1) :], fresh]
    for step in (Step(1, 600, 6, 3000), Step(0, 0, 6, 3000)):
        assert step.ms(timing.refit()) == pytest.approx(step.ms(model) / 10, rel=0.1)


@pytest.mark.parametrize("streams", [1, 30])
def test_events_of_several_tokens_give_the_true_steps(model, streams):
    """Each stream reports every fourth token, which only the first one's end reveals."""
    timing = Timing(model)
    pace, now = Pace(timing, 2048), 0.0
    decoding = [SeqState(None, 0.0, 500, generated=1) for _ in range(streams)]
    step = Step(0, 0, streams, 501 * streams)
    for k in range(800):
        now += step.ms(model)
        for seq in decoding[k % 4 :: 4]:
            pace.tokens(seq, pace.tokens_an_event)
            pace.mark(False, now)
        if k == 600:
            pace.streamed(600, 150)
        learned = timing.refit()
    assert step.ms(learned) == pytest.approx(step.ms(model), rel=0.05)


def test_a_busy_engine_is_learned_from_few_windows(model):
    """A prompt is always in flight, so every window mixes one prefill step with decode steps."""
    timing = Timing(model)
    pace, now = Pace(timing, 2048), 0.0
    decoding = [SeqState(None, 0.0, 499, generated=1) for _ in range(20)]
    for k in range(60):
        slowdown, fresh = 1 + (k >= 3), SeqState(None, now, 100 + 370 * k % 900)
        for left in reversed(range(4 + k % 5)):
            now += slowdown * Step(not left, fresh.input_len * (not left), 20, 10_000).ms(model)
            for seq in decoding:
                pace.tokens(seq, 1)
                pace.mark(True, now)
        pace.first_token(fresh, True, now)
        pace.tokens(fresh, 1, first=True)
        pace.leave(fresh)
        learned = timing.refit()
    for step in (Step(1, 600, 20, 10_000), Step(0, 0, 20, 10_000)):
        assert step.ms(learned) == pytest.approx(2 * step.ms(model), rel=0.1)


@pytest.mark.parametrize("interval", [1, 4])
@pytest.mark.parametrize("trusted", [True, False])
def test_a_trusted_model_shows_the_tokens_in_an_event_before_any_usage(model, interval, trusted):
    pace, seq = Pace(Timing(model, not trusted), 2048, trusted), SeqState(None, 0, 500, generated=1)
    for k in range(1, 30):
        pace.tokens(seq, pace.tokens_an_event)
        pace.mark(False, k * interval * Step(0, 0, 1, 501).ms(model))
    assert pace.tokens_an_event == pytest.approx(interval if trusted else 1)
