"""The `anneal` policy: choose the concurrency limit and the admission order together."""

import time
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from gpusa_kernels.problem import Problem

from gpusa import backends
from gpusa import settings as stored_settings
from gpusa.checks import Array
from gpusa.effort import Effort
from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.online import lengths, rollout
from gpusa.online import snapshot as col
from gpusa.online.options import Options
from gpusa.online.rollout import Hold, World
from gpusa.online.snapshot import Capacity, Decision, Snapshot
from gpusa.online.timing import Step, Timing
from gpusa.search import prepare, search
from gpusa.settings import Settings

DEFAULT_STEPS = 2000
PLANNED = 1024  # the cheapest waiting requests are planned, and the rest follow in cost order
FINALISTS = 2  # limits for which an order is annealed

# Time that a low limit wastes delays requests that have yet to arrive, all through the busy
# period. So a rollout takes in arrivals: this many, and more for each request now waiting.
FORECAST, FORECAST_EACH, FORECAST_MOST = 400, 3, 600
BURST = 12  # the rate of this many last arrivals fades into the usual one
TICKS_PER_REQUEST = 22
HOLDS = 0.3, 2.0  # how long a limit is tried for, in mean output lengths
CHEAP = 0.55, 0.7, 0.85  # shares of the traffic, cheapest first, tried as the only ones let in


class Trial(NamedTuple):
    cost: float  # summed latency less the worth of the met requests
    hold: Hold
    order: Array
    admitted: Array
    clock: Array


class Annealing:
    """Rollouts rank the limits, chains search the order under the best of them, and rollouts
    judge the result. Keeps no state but its seed, so it may run on any one thread."""

    def __init__(self, options: Options) -> None:
        self._options, self._seed = options, options.seed
        self._settings = stored_settings.resolve(options.settings) if options.settings else None
        self._device = None if options.device is None else backends.find_device(options.device)

    def warm_up(self) -> Self:
        """Compile or load all the code that planning uses."""
        for size in (0, PLANNED):
            prepare(self._backend(size))
        _compile_rollouts()
        return self

    def __call__(self, snapshot: Snapshot) -> Decision:
        began, slots, busy = time.monotonic(), snapshot.capacity.slots, len(snapshot.running)
        world, rows = _world(snapshot)
        cheapest = np.arange(world.waiting)
        met, total, *trace = rollout.play(world, cheapest, Hold(slots, 0.0))
        # One more met request raises G as much as this much less latency does.
        worth = (snapshot.history[1] + total) / (snapshot.history[0] + met + 0.5)
        worth *= self._options.attainment_weight

        def attempt(order: Array, hold: Hold) -> Trial:
            met, total, admitted, clock = rollout.play(world, order, hold)
            return Trial(total - worth * met, hold, order, admitted, clock)

        trials = [Trial(total - worth * met, Hold(slots, 0.0), cheapest, *trace)]
        trials += [attempt(cheapest, hold) for hold in _holds(world)]
        trials = sorted(trials, key=lambda trial: trial.cost)[:FINALISTS]
        orders = self._anneal(world, trials, worth, rows[: world.waiting].argsort(), began)
        trials += [attempt(o, trial.hold) for o, trial in zip(orders, trials, strict=False)]

        _, hold, order, *_ = min(trials, key=lambda trial: trial.cost)
        passing = int((world.work[busy + order] <= hold.cheap).cumprod().sum())
        limit = max(hold.limit, busy + passing) if passing else hold.limit
        return Decision(np.concatenate((rows[order], rows[world.waiting :])), limit)

    def _anneal(
        self, world: World, trials: list[Trial], worth: float, current: Array, began: float
    ) -> list[Array]:
        """An order for each trial; none if cheapest-first is late for nobody who can be saved."""
        count = world.waiting
        built = [rollout.as_jobs(world, t.order, t.admitted, t.clock) for t in trials]
        if not any(savable for _, savable in built):
            return []
        outside = 1000.0 * count  # so many that the worth of a met request stays fixed
        terms = np.tile([count, 1, outside, outside * worth, 0.0], (len(trials), 1))
        jobs = np.stack([jobs for jobs, _ in built])
        problem = Problem(torch.from_numpy(jobs), torch.from_numpy(terms), 1.0)
        starts = np.tile(np.stack((np.arange(count), current.argsort())), (len(trials), 1, 1))
        budget_ms, steps = self._options.budget_ms, self._options.steps
        if budget_ms is None:
            effort = Effort(0.0, DEFAULT_STEPS if steps is None else steps)
        else:
            effort = Effort(began + budget_ms / 1000)
        self._seed += 1
        backend = self._backend(count)
        settings = self._settings or Settings(chains=2 if backend.device.type == "cpu" else 16)
        found = search(problem, starts.astype(np.int32), effort, backend, settings, self._seed)
        return list(found.argsort(1))

    def _backend(self, size: int) -> backends.Backend:
        return backends.choose(self._options.backend, self._device, torch.device("cpu"), size)


@cache
def _compile_rollouts() -> None:
    timing, table = Timing(LatencyModel.preset(DEFAULT_PRESET)), np.ones((2, col.COLUMNS))
    timing.observe(Step(1, 1, 1, 1), 1.0)
    quantiles = np.ones((2, lengths.POINTS))
    world, order = _world(
        Snapshot(table, table, table, quantiles, timing.refit(), Capacity(4, 8), 8, (0, 0))
    )
    rollout.as_jobs(world, order, *rollout.play(world, order, Hold(1, 1.0))[2:])


def _holds(world: World) -> list[Hold]:
    """Limits around the number now running, and bars on the dearest requests."""
    busy, work = world.running, np.sort(world.work[world.running :])
    sizes = 0.6 * busy, 0.85 * busy, busy, busy + 2, 1.25 * busy + 4, 1.6 * busy + 8
    limits = sorted({max(int(size), 1) for size in sizes if size < world.slots}, reverse=True)
    bars = sorted({float(work[int(share * len(work))]) for share in CHEAP}, reverse=True)
    spans = [hold * TICKS_PER_REQUEST * world.tick for hold in HOLDS]
    return [Hold(limit, steps) for limit in limits for steps in spans] + [
        Hold(1, steps, bar) for bar in bars for steps in spans
    ]


def _world(snapshot: Snapshot) -> tuple[World, Array]:
    """The rollout's input, and the rows of `snapshot.waiting` from cheapest to dearest."""
    model, capacity, busy = snapshot.model, snapshot.capacity, len(snapshot.running)
    known = busy + len(snapshot.waiting)
    table = np.concatenate((snapshot.running, snapshot.waiting, _forecast(snapshot)))
    remaining, inputs = snapshot.remaining(table), table[:, col.INPUT]
    outputs = remaining.mean(1)
    work = col.work_ms(model, capacity, inputs - table[:, col.PREFILLED], inputs, outputs) + 1e-9
    rows = np.lexsort((work[busy:known], snapshot.waiting[:, col.PRIORITY]))
    kept = np.concatenate((np.arange(busy), busy + rows[:PLANNED], np.arange(known, len(table))))
    held = (inputs + table[:, col.GENERATED])[:busy].sum()
    world = World(
        table.take(kept, 0),
        remaining.take(kept, 0),
        work[kept],
        busy,
        min(len(rows), PLANNED),
        np.array(model.prefill + model.decode),
        float(capacity.slots),
        float(capacity.token_budget),
        float(held + snapshot.free_kv_tokens),
        max(1.0, float(outputs.mean()) / TICKS_PER_REQUEST),
        float(max(len(rows) - PLANNED, 0)),
    )
    return world, rows


def _forecast(snapshot: Snapshot) -> Array:
    """Arrivals to come: the recent ones again, evenly spaced at the recent rate."""
    recent, seen = snapshot.recent, len(snapshot.recent)
    if seen < BURST:
        return recent[:0]
    count = min(FORECAST + FORECAST_EACH * len(snapshot.waiting), FORECAST_MOST, 3 * seen)
    k = np.arange(count)
    fading = np.exp(-k / (2 * BURST))
    gaps = (
        -fading * recent[-BURST, col.ARRIVED] / BURST - (1 - fading) * recent[0, col.ARRIVED] / seen
    )
    coming = recent.take(seen - 1 - np.where(k < 2 * BURST, k % BURST, k * 37 % seen), 0)
    coming[:, col.ARRIVED] = np.maximum(gaps, 0).cumsum()
    return coming
