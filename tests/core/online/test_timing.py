import math

import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online.timing import Step, Timing

OTHER = LatencyModel((0.02, 1.0, 0.0, 9.0), (0.0004, 0.02, 0.0, 6.0))


def steps(count, rng):
    for _ in range(count):
        decodes, prefills = rng.integers(1, 60), rng.integers(1, 4) * (rng.random() < 0.3)
        yield Step(
            int(prefills),
            prefills * rng.uniform(20, 650),
            int(decodes),
            decodes * rng.uniform(100, 1800),
        )


def test_a_step_pays_one_fixed_cost(model):
    assert Step(2, 600, 0, 0).ms(model) == pytest.approx(model.prefill_ms(2, 300))
    assert Step(0, 0, 4, 404).ms(model) == pytest.approx(model.decode_ms(4, 100, 1))
    both = model.prefill_ms(2, 300) + model.decode_ms(4, 100, 1) - 15.85
    assert Step(2, 600, 4, 404).ms(model) == pytest.approx(both)


def test_a_wrong_model_corrects_itself_through_noise_and_stalls(model):
    timing, rng = Timing(model), np.random.default_rng(0)
    for k, step in enumerate(steps(1500, rng)):
        timing.observe(step, step.ms(OTHER) * rng.normal(1, 0.05) + 60_000 * (k % 300 == 7))
        timing.refit()
    for step in (*steps(20, rng), Step(1, 8192, 10, 300_000)):
        assert step.ms(timing.model) == pytest.approx(step.ms(OTHER), rel=0.15)


@pytest.mark.parametrize("step", [Step(0, 0, 1, 50), Step(1, 10, 0, 0)])
def test_identical_and_absurd_samples_leave_a_sane_model(model, step):
    timing = Timing(model)
    for ms in [step.ms(model) / 4] * 200 + [0, -1, math.nan, math.inf]:
        timing.observe(step, ms)
    unseen = Step(2, 8000, 100, 900_000)
    assert unseen.ms(timing.refit()) == pytest.approx(unseen.ms(model) / 4, rel=0.05)


def test_a_model_that_could_run_backwards_is_refused():
    with pytest.raises(ValueError, match="not negative"):
        Timing(LatencyModel((1, 1, -1, 1), (1, 1, 1, 1)))


def test_attention_is_learned_and_noise_sets_the_margin(model):
    truth, rng = LatencyModel(OTHER.prefill, OTHER.decode, 2e-6), np.random.default_rng(0)
    timing = Timing(model)
    for step in steps(1500, rng):
        step = step._replace(attended=step.prefill_tokens * rng.uniform(0, 30_000))
        timing.observe(step, step.ms(truth) + rng.normal(0, 0.5))
    assert timing.refit().attention == pytest.approx(2e-6, rel=0.1)
    assert timing.margin_ms == pytest.approx(2 * 1.645 * 0.5, rel=0.2)
