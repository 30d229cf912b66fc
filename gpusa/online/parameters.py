"""The space of step rules that the chains search.

A point has a coordinate in 0..1 for each parameter, on a log scale. Times are multiples of the
engine's own, so one space and one start serve any GPU.
"""

from typing import NamedTuple

import numpy as np
from gpusa_kernels.engine import Engine, Rule

from gpusa.checks import Array

ONE, STEP, OVERHEAD = range(3)  # units: none, a lone decode step, and a prefill step's fixed cost


class Range(NamedTuple):
    low: float
    start: float
    high: float
    unit: int = ONE
    caution: float = 1  # how much more evidence than usual it takes to move it from its start


RANGES = Rule(
    cost_scale_ms=Range(0.3, 9, 150, STEP),
    decode_weight=Range(0.05, 0.45, 15),
    optimism=Range(0.4, 1, 4),
    lead_ms=Range(0.3, 1.4, 8, STEP),
    borrow=Range(0.03, 0.2, 6),
    # The streams that this spoils stay lost, while its gain rests on a forecast.
    least_ms=Range(0.03, 0.1, 100, STEP, caution=25),
    most_ms=Range(2, 35, 100, STEP),
    gather_ms=Range(0.5, 8, 16, OVERHEAD),
    hold_ms=Range(0.7, 1.3, 40, OVERHEAD),
    crowd_ms=Range(1.2, 10, 100, STEP),
    reserve_ms=Range(0.03, 0.15, 60, STEP),
    reserve_share=Range(0.005, 0.025, 0.5),
    headroom=Range(1, 10, 150),
    pause_ms=Range(1, 1000, 10_000, STEP),
    e2e_share=Range(0.1, 0.6, 2),
    e2e_tail=Range(0.03, 2, 20),
    e2e_price=Range(0.01, 0.12, 3),
)
_LOW, _START, _HIGH, _UNIT, _CAUTION = np.array(RANGES).T
START = np.log(_START / _LOW) / np.log(_HIGH / _LOW)


def step_ms(engine: Engine) -> float:
    """A lone decode step, at a usual length."""
    context = 1000 * (engine.per_context + engine.per_mean_context)
    return engine.decode_fixed + engine.per_decode + context


def values(points: Array, engine: Engine) -> Array:
    """[..., len(Rule)]: the parameters at these points."""
    overhead = max(engine.prefill_fixed - engine.decode_fixed, 0) + engine.per_chunk
    units = np.array([1, step_ms(engine), overhead])[_UNIT.astype(np.int64)]
    return units * _LOW * (_HIGH / _LOW) ** points


def distance(points: Array) -> Array:
    """[...]: squared, from the start."""
    return np.square(points - START) @ _CAUTION


def rule_at(point: Array, engine: Engine) -> Rule:
    return Rule(*values(point, engine).tolist())
