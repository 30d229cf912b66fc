"""The search: chains anneal the order of the prompts together with the step rule's parameters."""

import itertools
import math
import time
from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from gpusa_kernels import engine as col
from gpusa_kernels.engine import RELEGATED

from gpusa import settings as stored_settings
from gpusa.checks import Array
from gpusa.online import forecast, parameters
from gpusa.online.chains import Chains, Present
from gpusa.online.options import Options
from gpusa.online.snapshot import Plan, Snapshot
from gpusa.search import backends, verify
from gpusa.search.tempering import Ladder

DEFAULT_STEPS = 2000
STEPS_A_MOVE = 500  # a move is judged by rollouts, so it counts as this many of the `steps` setting
CHAINS, GPU_CHAINS, MOST_CPU_CHAINS = 4, 64, 32
RUNGS = 4  # temperatures on a ladder
SAMPLES, GPU_SAMPLES = 4, 16  # futures that every chain is judged on
PLANNED, PLANNED_RELEGATED = 192, 48  # prompts in a rollout; the rest follow them

# Energy is in units of one met request, when the attainment weight is high.
TEMPERATURE = 0.1
PRIOR = 0.25  # for each squared unit that a point lies from the start
DISORDER = 0.8  # for each move of the order, so that it must gain more than the samples' noise
CUT_OFF = 1e6  # for a rollout that runs out of steps: serving nobody would look like low latency
# A rollout's queue drains once its arrivals end, where a real one would go on competing with more.
# So each prompt left over is charged this many times the prefill left over, up to a bound.
LEFT_OVER, LONGEST_WAIT_MS = 2.0, 40_000.0
# Where nobody has an SLO, mean latency alone would trade away throughput, by running few at once.
# So this many more requests, for each one in sight, are taken to wait until all are prefilled.
SATURATION = 4
# The best of a few noisy trials nearly always seems to gain a little. So the engine's rule moves
# towards it by the energy gained over EVIDENCE, and at most by MOST_FOLLOWED of the way.
EVIDENCE, MOST_FOLLOWED = 3.0, 0.8
RETURN = 0.015  # of the way back to the start in each plan, so that what no longer gains is undone

# The rest after a plan comes from a count of its work, not a clock, so that a run is repeatable.
CORE_SHARE, CALM_SHARE = 0.045, 0.02
PLAN_MS = 60.0  # a plan makes no further move after this much work
CALM_PROMPTS = 1  # with no more than this waiting, there is little to decide
STEP_MS, REQUEST_MS, CANDIDATE_MS = 2e-4, 6e-6, 0.15  # a rollout's step; for each request in it


class Annealing:
    """Every chain starts from the rule in force. Chains that kept their own would wander with the
    samples' noise, to wherever the rule is least sensitive. It may run on any one thread at a time.
    """

    def __init__(self, options: Options) -> None:
        self._options, self._rng = options, np.random.default_rng(options.seed)
        device = None if options.device is None else backends.find_device(options.device)
        self._backend = backends.choose(options.backend, device)
        settings = stored_settings.resolve(options.settings)
        on_cpu = self._backend.device.type == "cpu"
        count = min(settings.chains or CHAINS, MOST_CPU_CHAINS)
        count = count if on_cpu else settings.chains or GPU_CHAINS
        rungs = min(settings.temperatures or RUNGS, count)
        self._samples = SAMPLES if on_cpu else GPU_SAMPLES
        self._ladder = (
            Ladder(torch.ones(1, count).double(), rungs, options.seed) if rungs > 1 else None
        )
        self._chains, self._point = count, parameters.START

    def warm_up(self) -> Self:
        """Compile the GPU's kernel at each width."""
        if self._backend.device.type != "cpu":
            for rows in self._backend.kernels.ROLLOUT_WIDTHS:
                self._backend.rollout(*verify.sample_rollouts(rows, 1, 1))
        return self

    def rollout_ms(self) -> float:
        """The time for one rollout of a usual size, in a batch of the size that a move makes."""
        problem, times = verify.sample_rollouts(PLANNED, self._chains, self._samples), []
        for _ in range(3):
            began = time.perf_counter()
            results = self._backend.rollout(*problem)
            times.append(time.perf_counter() - began)
        return 1000 * min(times) / results[..., 0].numel()

    def __call__(self, snapshot: Snapshot) -> Plan:
        if self._options.steps == 0:
            return _fixed_rule(1000.0)
        moves, coming = self._moves(), forecast.arrivals(snapshot, self._samples, self._rng)
        rows = _planned(snapshot.prompts, coming.shape[1])
        if len(rows) > PLANNED + PLANNED_RELEGATED:  # so many lengths average out in one sample
            coming = coming[:1]
        present = Present(snapshot.prompts[rows], snapshot.streams, snapshot.engine)
        futures = forecast.sample(snapshot, present.table, coming, self._rng)
        backend = self._backend if futures.outputs.shape[1] <= col.MAX_ROWS else backends.CPU
        judge = Judge(backend, present, futures, snapshot, self._options)

        start = present.start(self._point[None])
        if (before := judge(start)[0]) > CUT_OFF / 2:  # the queue is too long to see to its end
            self._point = parameters.START
            return _fixed_rule(judge.work_ms / CALM_SHARE)
        best, gain = self._anneal(present, judge, start, before, moves)
        self._point = (
            self._point
            + min(gain / EVIDENCE, MOST_FOLLOWED) * (best.points[0] - self._point)
            + RETURN * (parameters.START - self._point)
        ).clip(0, 1)
        order, relegated = present.order(best._replace(points=self._point[None]))
        share = CORE_SHARE if len(snapshot.prompts) > CALM_PROMPTS else CALM_SHARE
        return Plan(self._point, rows[order], relegated, judge.work_ms / share)

    def _anneal(
        self, present: Present, judge: "Judge", start: Chains, before: float, moves: Iterable[int]
    ) -> tuple[Chains, float]:
        """(the best state that a chain reaches from `start`, how far its energy is below that)."""
        chains, energy = start.take(np.zeros(self._chains, np.int64)), np.full(self._chains, before)
        best, least = start, before
        for _ in moves:
            moved = present.move(chains, self._rng)
            trial = judge(moved)
            heat = self._ladder.heat()[0].numpy() if self._ladder else 1.0
            accepted = trial - energy < TEMPERATURE * heat * self._rng.exponential(size=len(trial))
            chains.accept(moved, accepted)
            energy = np.where(accepted, trial, energy)
            if energy.min() < least:
                best, least = chains.take(energy.argmin(0, keepdims=True)), energy.min()
            if self._ladder:
                self._ladder.exchange(torch.from_numpy(energy[None] / TEMPERATURE))
            if judge.work_ms > PLAN_MS and self._options.budget_ms is None:
                break
        return best, before - least

    def _moves(self) -> Iterable[int]:
        budget_ms, steps = self._options.budget_ms, self._options.steps
        if budget_ms is None:
            return range(math.ceil((steps or DEFAULT_STEPS) / STEPS_A_MOVE))
        deadline = time.monotonic() + budget_ms / 1000
        return itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count())


class Judge:
    """The energy of chains, from rollouts over futures that they all share."""

    def __init__(
        self,
        backend: backends.Backend,
        present: Present,
        futures: col.Futures,
        snapshot: Snapshot,
        options: Options,
    ) -> None:
        self._backend, self._present, self._futures = backend, present, futures
        self._history, self._weight = snapshot.history, options.attainment_weight
        # Prompts that are left out of the rollouts wait for all that are in them. While arrivals
        # go on, the relegated wait for those too, and `LEFT_OVER` stands for that.
        self._arrivals = futures.outputs.shape[1] > len(present.table)
        hopeful = int((snapshot.prompts[:, col.STANDING] != RELEGATED).sum())
        left_out = len(snapshot.prompts) + len(snapshot.streams) - len(present.table)
        self._behind = max(hopeful - PLANNED, 0) if self._arrivals else left_out
        if (futures.requests[..., col.SLO_E2E : col.SLO_TPOT + 1] >= col.NEVER).all():
            self._behind += SATURATION * (futures.outputs.shape[1] + left_out)
        self._worth_ms = self.work_ms = 0.0

    def __call__(self, chains: Chains) -> Array:
        """`met ** weight / latency` over the history and the rollouts, to first order."""
        results = self._backend.rollout(self._futures, self._present.candidates(chains)).numpy()
        self.work_ms += CANDIDATE_MS * len(results)
        if self._backend.device.type == "cpu":
            each = STEP_MS + REQUEST_MS * len(self._present.table)
            self.work_ms += each * results[..., col.STEPS].sum()
        met, latency, left_over, left_over_ms, prefilled_at, steps = results.T
        wait_ms = -LONGEST_WAIT_MS * np.expm1(-LEFT_OVER * left_over_ms / LONGEST_WAIT_MS)
        latency = (
            latency + self._arrivals * left_over * wait_ms + self._behind * prefilled_at
        ).mean(0)
        met = met.mean(0)
        if not self._worth_ms:  # one more met request raises G as much as this much less latency
            self._worth_ms = (self._history[1] + latency[0]) / (self._history[0] + met[0] + 0.5)
        energy = (latency / self._worth_ms - self._weight * met) / (1 + self._weight)
        energy += CUT_OFF * (steps >= col.MAX_STEPS).any(0)
        distance = parameters.distance(chains.points)
        return energy + PRIOR * distance + DISORDER * self._present.disorder(chains)


def _fixed_rule(rest_ms: float) -> Plan:
    return Plan(parameters.START, np.arange(0), np.zeros(0, np.bool_), rest_ms)


def _planned(prompts: Array, arrivals: int) -> Array:
    """The rows that go into the rollouts. With no arrivals to compete with, all have their turn."""
    if not arrivals:
        return np.arange(min(len(prompts), PLANNED + forecast.MOST_ARRIVALS))
    relegated = prompts[:, col.STANDING] == RELEGATED
    parts = np.flatnonzero(~relegated)[:PLANNED], np.flatnonzero(relegated)[:PLANNED_RELEGATED]
    return np.concatenate(parts)
