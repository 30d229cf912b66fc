"""The annealer: one loop for every problem, size and backend."""

from typing import Protocol

import numpy as np
import torch
from gpusa_kernels.parameters import PARAMETERS, Sweep
from torch import Tensor

from gpusa.checks import Array
from gpusa.search.backends import Backend
from gpusa.search.effort import Effort
from gpusa.search.tempering import Ladders, reseeded
from gpusa.settings import Settings

FINALISTS = 4  # come back from the device, for the choice in float64


class Problem(Protocol):
    """What the loop anneals. A plan is N integers, and lower energy is better."""

    backend: Backend
    size: int  # N

    def starts(self, moves: float) -> Array:
        """[S, N]: plans to begin from, built in about the time of so many moves."""

    def sweep(
        self, plans: Tensor, heat: Tensor, sweep: Sweep, moves: float
    ) -> tuple[Tensor, Tensor]:
        """Anneal `plans` [C, N] at `heat` [C], as part of a search of `moves` for each chain.
        Returns each chain's last plan and its best."""

    def energies(self, plans: Tensor) -> Array:
        """[C], by the backend's kernel for G."""

    def exact_energies(self, plans: Array) -> Array:
        """[C], on the CPU in float64."""


def energy(scores: Array, weight: float) -> Array:
    """-log(met ** weight / total), of `scores` [C, 2]. With nothing met, the lower total wins."""
    logs = np.log(np.maximum(scores, 1e-30))
    return logs[:, 1] - weight * logs[:, 0]


def anneal(problem: Problem, effort: Effort, settings: Settings, seed: int) -> Array:
    """[N]: the best plan found, which is no worse than any start."""
    backend, rng = problem.backend, np.random.default_rng(seed)
    chains = settings.chains or backend.chains(problem.size, effort)
    starts = problem.starts(PARAMETERS.starts_share * effort.moves_in_all(chains))
    ranks = problem.exact_energies(starts).argsort(kind="stable")[np.arange(chains) % len(starts)]
    best, lowest = backend.send(starts[ranks]), np.full(chains, np.inf)
    plans, ladders = best, Ladders(chains, settings.temperatures or PARAMETERS.rungs, rng)

    speed = backend.moves_a_second(problem.size, chains)
    moves = effort.moves_each(speed)
    for sweep in effort.sweeps(speed, settings.exchange_steps, rng):
        plans, found = problem.sweep(plans, backend.send(ladders.heat), sweep, moves)
        now, reached = problem.energies(torch.cat((plans, found))).reshape(2, chains)
        best = found.where(backend.send(reached < lowest)[:, None], best)
        lowest = np.minimum(reached, lowest)
        parents = reseeded(now, PARAMETERS.reseeded_share * (1 - sweep.end), rng)
        plans = plans[backend.send(parents)]
        ladders.exchange(now[parents] * problem.size, sweep.end)

    finalists = best[backend.send(lowest.argsort(kind="stable")[:FINALISTS])].cpu().numpy()
    finalists = np.concatenate((starts[ranks[:1]], finalists))
    return finalists[problem.exact_energies(finalists).argmin()]
