"""An admission order as a problem for the annealer: its starts, its moves and its energy."""

import time

import numpy as np
import torch
from gpusa_kernels.parameters import PARAMETERS, Sweep
from gpusa_kernels.sequence.problem import Problem
from torch import Tensor

from gpusa.checks import Array
from gpusa.search import loop
from gpusa.search.backends import Backend
from gpusa.search.effort import Effort
from gpusa.search.loop import energy
from gpusa.search.orders import model, starts
from gpusa.search.orders.backlog import BASELINES, Backlog
from gpusa.settings import Settings

WORTHS = 0.5, 0.3, 0.15  # of a met request, in the starts: less, since it crowds out others
CLOSING = 2.0  # times that of the set-up is kept for the result


class Sequence:
    """`plans` list the jobs of a backlog in the order of admission."""

    def __init__(
        self,
        backlog: Backlog,
        weight: float,
        backend: Backend,
        others: Array | tuple[float, float] = (0.0, 0.0),
        previous: Array | None = None,
    ) -> None:
        """`others` are the met requests and total latency of other instances. `previous` [N] has
        each job's place in the last plan, or -1."""
        self.backend, self.size, self.backlog = backend, backlog.size, backlog
        self._weight, self._others, self._previous = weight, np.array(others), previous
        self._kernels = backend.kernels("sequence")

    def starts(self, moves: float) -> Array:
        """Also calibrates the model: first on the order of least latency, and then on a start."""
        backlog, bare = self.backlog, model.uncalibrated(self.backlog)
        plans = [starts.Families(bare).order(0.0)]
        problem = model.calibrated(bare, backlog, plans[0])
        met, total = backlog.scores(backlog.play(plans[0][None]))[0] + self._others
        worth = self._weight * total / max(met, 0.5)
        plans.append(starts.Families(problem).order(WORTHS[1] * worth))
        problem = model.calibrated(bare, backlog, plans[-1])
        families = starts.Families(problem)
        plans += [families.order(share * worth) for share in WORTHS]
        if self._previous is not None:
            plans.append(starts.resumed(plans[-2], self._previous))
        plans += map(backlog.baseline, BASELINES)

        met, total = self._others.tolist()
        sent = *map(self.backend.send, problem[:3]), self._weight, met, problem.base_total + total
        self._sent = Problem._make(sent)
        return np.array(plans, np.int32)

    def sweep(
        self, plans: Tensor, heat: Tensor, sweep: Sweep, moves: float
    ) -> tuple[Tensor, Tensor]:
        met, total = self._kernels.score(self._sent, plans).unbind(-1)
        unit = total / met.clamp(min=PARAMETERS.least_met * self.size)
        hot = PARAMETERS.temperature * PARAMETERS.order_heat * heat * unit
        prices = torch.stack((self._weight * total / met.clamp(min=0.5), hot), -1)
        plans = self._kernels.move_runs(self._sent, plans, prices, sweep)
        return plans, plans

    def energies(self, plans: Tensor) -> Array:
        return energy(self._kernels.score(self._sent, plans).cpu().numpy(), self._weight)

    def exact_energies(self, plans: Array) -> Array:
        scores = model.hedged_scores(self.backlog, self.backlog.play(plans))
        return energy(scores + self._others, self._weight)

    def played_energies(self, plans: Array) -> Array:
        """[C], if every output is just as long as predicted."""
        return energy(self.backlog.scores(self.backlog.play(plans)) + self._others, self._weight)


def search(problem: Sequence, effort: Effort, settings: Settings, seed: int) -> Array:
    """[N]: an order of the jobs that plays no worse than a baseline's."""
    backlog, began = problem.backlog, time.monotonic()
    if backlog.size < 2:
        return np.arange(backlog.size)
    plans = np.array([backlog.baseline(rule) for rule in BASELINES])
    to_beat = problem.played_energies(plans)
    plan = loop.anneal(problem, effort.less_closing(began, CLOSING), settings, seed)
    return (
        plan if problem.played_energies(plan[None])[0] <= to_beat.min() else plans[to_beat.argmin()]
    )
