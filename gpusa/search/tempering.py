"""What passes between the chains after each sweep: temperatures, and the best plans."""

import numpy as np
from gpusa_kernels.parameters import PARAMETERS

from gpusa.checks import Array


class Ladders:
    """Parallel tempering. The chains form ladders of `rungs` temperatures, which cool together.
    Chains that are left over from whole ladders stay at mid height."""

    def __init__(self, chains: int, rungs: int, rng: np.random.Generator) -> None:
        self._rng, self._turn = rng, 0
        self._holders = np.arange(chains // rungs * rungs).reshape(-1, rungs)  # the coldest first
        self._levels = PARAMETERS.ladder_span ** (
            (np.arange(rungs) - (rungs - 1) / 2) / max(rungs - 1, 1)
        )
        self.heat = np.ones(chains)  # of each chain, as a factor on the search's temperature
        self.heat[self._holders] = self._levels

    def exchange(self, energies: Array, cooling: float) -> None:
        """Offer even and odd neighbours each other's temperature in turn, by the Metropolis test.
        `energies` [C] are in met SLOs, and `cooling` is the share left of the first temperature."""
        self._turn += 1
        colder = np.arange(self._turn % 2, len(self._levels) - 1, 2)
        cold, hot = self._holders[:, colder], self._holders[:, colder + 1]
        gap = 1 / self._levels[colder] - 1 / self._levels[colder + 1]
        noise = PARAMETERS.temperature * cooling * self._rng.exponential(size=cold.shape)
        swap = gap * (energies[hot] - energies[cold]) < noise
        self._holders[:, colder] = np.where(swap, hot, cold)
        self._holders[:, colder + 1] = np.where(swap, cold, hot)
        self.heat[self._holders] = self._levels


def reseeded(energies: Array, share: float, rng: np.random.Generator) -> Array:
    """[C]: the chain that each goes on from. About this share, the worst, go on from the best."""
    parents, ranks = np.arange(len(energies)), energies.argsort(kind="stable")
    count = min(int(share * len(ranks) + rng.random()), len(ranks) // 2)
    parents[ranks[len(ranks) - count :]] = ranks[:count]
    return parents
