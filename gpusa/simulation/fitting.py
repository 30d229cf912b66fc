"""Fit the latency model to a log, by replaying the log under FCFS until its times agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.readers.logs import Log
from gpusa.simulation import workload
from gpusa.simulation.run import Setup, latencies

LEAST_REQUESTS = 10  # with times
NOISE = 0.05  # of a residual: beyond this one counts by its size, not its square
NEIGHBOURS, OWN = 15, 0.1  # requests on each side, and the share of a residual that is its own
PRIOR = 0.02  # the pull on each of the optional terms towards 0, as a residual for its usual size
ALIKE = 1.5, 0.004**2  # fits are alike if one's cost is at most this many times the other's, plus
DRAINED = 0.03  # a log is cut off if its last requests took this much longer than any fit allows
LONGEST_MOVE = 0.7  # of the coefficients' usual sizes, when slopes are measured
AVERAGED = 6  # steps of the solver
TRIED = 1.1, 1.3, 1.7, 2.5  # factors by which a coefficient is moved to see what the log rules out


class Term(NamedTuple):
    name: str
    meaning: str
    usual: float  # its size on an engine whose fixed cost is 1 ms


# The first four are what every engine has. The rest stay at 0 unless the log asks for them.
TERMS = (
    Term("fixed", "ms a step", 1.0),
    Term("prefill", "ms a prompt token", 4e-3),
    Term("decode", "ms a stream", 4e-3),
    Term("context", "ms a token of the streams' context", 5e-6),
    Term("prefill_fixed", "ms more for a step with a prefill", 1.0),
    Term("chunk", "ms a chunk", 0.3),
    Term("attention", "ms a pair of tokens in a prefill", 3e-7),
    Term("lag_ms", "ms before a request reaches the scheduler", 1.0),
    Term("lag_steps", "steps of the same", 1.0),
)
MAIN = 4


def model_of(values: Array) -> LatencyModel:
    fixed, prefill, decode, context, extra, chunk, attention, lag_ms, lag_steps = values.tolist()
    planes = (prefill, chunk, 0, fixed + extra), (context, decode, 0, fixed)
    return LatencyModel(*planes, attention, lag_ms, lag_steps)


class Errors(NamedTuple):
    """Of the simulator against the log, as shares."""

    requests: int
    mean_ttft: float | None  # of the mean
    mean_e2e: float
    median_e2e: float  # of one request, either way

    @property
    def worst(self) -> float:
        return max(abs(self.mean_ttft or 0), abs(self.mean_e2e))


class Fit(NamedTuple):
    values: Array  # of the TERMS
    alike: list[Array]  # other values that fit about as well
    held_out: Errors  # on the later half, of a fit to the earlier
    whole: Errors  # of that same fit, on all
    own: Errors  # of `values`, on all
    cut_off: bool  # whether the log seems to end in mid-traffic
    kv_tokens: float  # as given, or as the log shows it


@dataclass(frozen=True)
class _Replay:
    log: Log
    arrivals: list[workload.Arrival]
    setup: Setup
    scored: Array  # [2, N]: which first and last tokens count
    tick: Callable[[], object]

    @property
    def seen(self) -> Array:
        return np.stack((self.log.ttft_ms, self.log.e2e_ms))

    def times(self, values: Array) -> Array:
        self.tick()
        return latencies(self.arrivals, model_of(values), self.setup)

    def residuals(self, values: Array) -> Array:
        """Relative errors in the time to the first token, and from there to the last."""
        seen, times = self.seen, self.times(values)
        spans = np.stack((seen[0], seen[1] - np.nan_to_num(seen[0])))
        errors = times - seen
        errors[1] -= np.nan_to_num(errors[0])
        parts = [
            error[rows] / (span[rows] + span[rows].mean() + 1e-9)
            for error, span, rows in zip(errors, spans, self.scored, strict=True)
            if rows.any()
        ]
        relative = np.concatenate([_smoothed(x * (1 + (x / NOISE) ** 2) ** -0.25) for x in parts])
        return relative / math.sqrt(len(relative))

    def cost(self, values: Array) -> float:
        return float(np.square(self.residuals(values)).sum())

    def errors(self, values: Array, rows: Array) -> Errors:
        seen, times, (first, last) = self.seen, self.times(values), self.scored & rows
        if not last.any():  # none of these ended before the log was cut off
            last = rows & ~np.isnan(seen[1])
        ttft = (
            times[0, first].mean() / max(seen[0, first].mean(), 1e-9) - 1 if first.any() else None
        )
        each = np.median(np.abs(times[1, last] / np.maximum(seen[1, last], 1e-9) - 1))
        mean = times[1, last].mean() / seen[1, last].mean() - 1
        return Errors(int(last.sum()), ttft, float(mean), float(each))


def fit(log: Log, setup: Setup, tick: Callable[[], object] = lambda: None) -> Fit:
    """`setup` has the engine's limits. Requests with no times are replayed, and not scored.
    `tick` is called for each replay."""
    seen = np.stack((log.ttft_ms, log.e2e_ms))
    known, timed = ~np.isnan(seen), np.flatnonzero(~np.isnan(log.e2e_ms))
    if len(timed) < LEAST_REQUESTS or not np.nanmean(log.e2e_ms):
        raise ValueError(
            f"a fit needs {LEAST_REQUESTS} requests with times; the log has {len(timed)}"
        )
    everything = _Replay(log, workload.mix({"log": log.trace}, {}), setup, known, tick)
    if setup.kv_tokens == math.inf:
        everything = _with_kv_limit(everything)
    values = _solve(everything, _start(everything))

    # Under FCFS, an arrival that the log lacks could change nothing until its last request began.
    moments = log.trace.at_ms + seen
    safe = known & (moments <= np.nanmax(moments[0] if known[0].any() else log.trace.at_ms))
    replay, cut_off = everything, False
    if (known & ~safe).any() and safe[1].sum() >= LEAST_REQUESTS:
        early = replace(everything, scored=safe)
        early_values = _solve(early, _start(early))
        drained = [everything.errors(v, ~safe[1]).mean_e2e for v in (early_values, values)]
        explained = drained[1] > -DRAINED and _alike(early.cost(values), early.cost(early_values))
        cut_off = drained[0] < -DRAINED and not explained
        replay, values = (early, early_values) if cut_off else (replay, values)

    earlier = np.arange(len(log.e2e_ms)) < timed[len(timed) // 2]
    half = replace(replay, scored=replay.scored & earlier)
    trial = _solve(half, _start(half))
    errors = replay.errors(trial, ~earlier), replay.errors(trial, earlier | ~earlier)
    own = replay.errors(values, earlier | ~earlier)
    return Fit(values, _others(replay, values), *errors, own, cut_off, replay.setup.kv_tokens)


def _smoothed(residuals: Array) -> Array:
    """A request that just misses a step moves its neighbours by chance, and a wrong coefficient
    moves them all one way. So each residual is mostly the mean of those about it."""
    reach = min(NEIGHBOURS, len(residuals) // 16)
    weights = np.hanning(2 * reach + 3)[1:-1]
    return OWN * residuals + (1 - OWN) * np.convolve(residuals, weights / weights.sum(), "same")


def _alike(cost: float, best: float) -> bool:
    return cost <= ALIKE[0] * best + ALIKE[1]


def _start(replay: _Replay) -> Array:
    """The usual shape of an engine, at the speed that suits the log."""
    trace, shape = replay.log.trace, np.array([term.usual for term in TERMS])
    shape[MAIN:] = 0
    speed = max(float(np.nanmin(replay.log.e2e_ms / trace.output_len)), 1e-3)
    for spread in (8.0, 1.5):
        tried = speed * spread ** np.linspace(-1, 1, 9)
        speed = min(tried, key=lambda ms: replay.cost(shape * ms))
    return shape * speed


def _scale(values: Array) -> Array:
    usual = np.array([term.usual for term in TERMS])
    step_ms = (values[:MAIN] / usual[:MAIN]).mean()
    return np.append(usual[:-1] * step_ms, 1.0)


def _linear(replay: _Replay, values: Array, scale: Array, stride: float) -> tuple[Array, Array]:
    """(A, b) such that `A @ (new / scale) - b` are about the residuals at values near these.

    A replay's times jump as steps shift, so the differences are taken over a wide `stride`.
    """
    here, point = replay.residuals(values), values / scale

    def changes(moves: Array) -> Array:
        return np.stack([replay.residuals(values + scale * move) - here for move in moves], 1)

    moves = np.diag(stride * np.array([1.0] * MAIN + [4] * (len(TERMS) - MAIN)))
    effects = changes(moves)
    moves[:MAIN, :MAIN] = _valleys(effects[:, :MAIN] / stride, point[:MAIN], stride)
    effects[:, :MAIN] = changes(moves[:MAIN])
    slopes = effects @ np.linalg.inv(moves.T)
    pull = PRIOR * math.sqrt(np.square(here).sum()) * 10 * np.eye(len(TERMS))[MAIN:]
    target = slopes @ point - here
    return np.vstack((slopes, pull)), np.append(target, np.zeros(len(pull)))


def _valleys(slopes: Array, point: Array, stride: float) -> Array:
    """Moves, one a row, along the directions in which coefficients make up for one another. There
    the jumps would drown a short move, so it is longer, as far as no coefficient turns negative."""
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    moves = []
    for size, direction in zip(sizes, directions, strict=True):
        length = min(stride * sizes[0] / max(size, 1e-12), LONGEST_MOVE)
        both = [np.maximum(sign * length * direction, -0.9 * point) for sign in (1, -1)]
        moves.append(max(both, key=lambda move: abs(move @ direction)))
    return np.array(moves) if np.linalg.cond(moves) < 1e3 else stride * np.eye(MAIN)


def _least_squares(matrix: Array, target: Array, low: Array, high: Array) -> Array:
    from scipy.optimize import lsq_linear  # slow to import, and only this command needs it

    return np.clip(lsq_linear(matrix, target, (low, high), method="bvls").x, low, high)


def _bounds() -> tuple[Array, Array]:
    low, high = np.zeros(len(TERMS)), np.full(len(TERMS), 1e3)
    low[:2], high[-1] = 1e-3, 2.0
    return low, high


def _goal(replay: _Replay, values: Array, stride: float) -> Array:
    scale = _scale(values)
    return scale * _least_squares(*_linear(replay, values, scale, stride), *_bounds())


def _solve(replay: _Replay, values: Array) -> Array:
    """Gauss-Newton, with no coefficient negative."""
    cost = replay.cost(values)
    for stride in (0.1, 0.1, 0.1, 0.1, 0.05, 0.05, 0.03, 0.03, 0.02, 0.01):
        goal = _goal(replay, values, stride)
        tried = [values + share * (goal - values) for share in (1, 0.7, 0.4, 0.15)]
        costs = list(map(replay.cost, tried))
        if min(costs) < cost:
            values, cost = tried[int(np.argmin(costs))], min(costs)
    # The lowest cost is partly luck. Further steps wander about the best values, so they average.
    walk = [values]
    for _ in range(AVERAGED + 2):
        walk.append(0.3 * walk[-1] + 0.7 * _goal(replay, walk[-1], 0.05))
    if _alike(mean_cost := replay.cost(mean := np.mean(walk[-AVERAGED:], 0)), cost):
        values, cost = mean, mean_cost
    # Where every step had a prefill, the log cannot split the fixed cost. Few engines do split it.
    plain = values.copy()
    plain[0], plain[MAIN] = values[0] + values[MAIN], 0
    return plain if replay.cost(plain) <= 1.1 * cost + ALIKE[1] / 4 else values


def _others(replay: _Replay, values: Array) -> list[Array]:
    """Move each main coefficient, let the rest make up for it, and keep what still fits."""
    scale, best, found = _scale(values), replay.cost(values), []
    matrix, target = _linear(replay, values, scale, 0.05)
    for k in range(MAIN):
        for sign in (1, -1):
            for factor in TRIED:
                low, high = _bounds()
                size = max(values[k] / scale[k], 0.3)  # so that one at 0 moves too
                low[k] = max(values[k] / scale[k] + size * (factor**sign - 1), low[k])
                high[k] = low[k] + 1e-9
                other = scale * _least_squares(matrix, target, low, high)
                if not _alike(replay.cost(other), best):
                    break
                found.append(other)
    return found


def _with_kv_limit(replay: _Replay) -> _Replay:
    """The most that the streams ever held is the cache's size, if that explains the log better."""
    trace, (first, last) = replay.log.trace, replay.log.trace.at_ms + replay.seen
    share = (first[:, None] - first) / np.maximum(last - first, 1e-9)  # [moment, request]
    live = (share >= 0) & (share < 1)
    held = np.where(live, trace.input_len + share * trace.output_len, 0).sum(1)
    largest = float((trace.input_len + trace.output_len).max())
    limited = [
        replace(replay, setup=replace(replay.setup, kv_tokens=max(round(held.max() * k), largest)))
        for k in (0.94, 0.97, 1.0)  # the evicted are counted above, and hold nothing
    ]
    free = replay.cost(_solve(replay, _start(replay)))
    values = _solve(limited[1], _start(limited[1]))
    if _alike(free, limited[1].cost(values)):
        return replay
    return min(limited, key=lambda one: one.cost(_solve(one, values)))


def predictions(log: Log, setup: Setup, values: Array) -> dict[str, float]:
    """What a model says of loads other than the log's, in ms."""
    trace, model = log.trace, model_of(values)
    prompt = float(trace.input_len.mean())
    lighter = trace._replace(at_ms=2 * trace.at_ms)
    ttft, e2e = latencies(workload.mix({"log": lighter}, {}), model, setup).mean(1)
    return {
        "idle_ttft_ms": model.lag_ms + model.prefill_ms(1, prompt),
        "idle_tpot_ms": model.decode_ms(1, prompt, 1),
        "half_load_ttft_ms": float(ttft),
        "half_load_e2e_ms": float(e2e),
    }
