import numpy as np
import pytest

from gpusa.search import effort
from gpusa.search.effort import Effort


@pytest.mark.parametrize("steps, between", [(0, None), (7, None), (100_001, None), (10, 4)])
def test_counted_sweeps_make_every_move_and_cool_to_nothing(steps, between):
    sweeps = list(Effort(0.0, steps).sweeps(1.0, between, np.random.default_rng(0)))
    assert sum(sweep.steps for sweep in sweeps) == steps and len(sweeps) <= 16
    assert [1.0, *(s.end for s in sweeps)] == [*(s.begin for s in sweeps), 0.0 if steps else 1.0]


@pytest.mark.parametrize("true_speed", [2e5, 1e6, 1e8])
def test_timed_sweeps_keep_the_deadline_though_the_guess_of_the_speed_is_wrong(
    monkeypatch, true_speed
):
    clock = [100.0]
    monkeypatch.setattr(effort.time, "monotonic", lambda: clock[0])
    for sweep in Effort.of(50, None).sweeps(1e6, None, np.random.default_rng(0)):
        clock[0] += 1e-4 + sweep.steps / true_speed
    assert clock[0] == pytest.approx(100.05, abs=1e-3) and sweep.end < 0.02
