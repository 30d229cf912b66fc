"""How long a search may run: a time budget, or a count of moves."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gpusa_kernels.parameters import PARAMETERS, Sweep
from gpusa_kernels.threads import CORES

from gpusa import checks

DEFAULT_BUDGET_MS = 50.0
CPU_MOVES_A_SECOND = 1.2e7  # of one core; a rough figure that only sizes the search
SHORTEST = 4e-4  # seconds of search, whatever the budget
CLOSING = 3e-4  # seconds that are always kept for the result


class Effort(NamedTuple):
    """Either a deadline on `time.monotonic`, or (with deadline 0) the moves of each chain."""

    deadline: float
    steps: int = 0

    @classmethod
    def of(cls, budget_ms: float | None, steps: int | None) -> "Effort":
        """A budget runs from now."""
        if steps is None:
            budget = DEFAULT_BUDGET_MS if budget_ms is None else budget_ms
            return cls(time.monotonic() + checks.real("budget_ms", budget, 0, 1e9) / 1000)
        if budget_ms is not None:
            raise ValueError("give budget_ms or steps, not both")
        return cls(0.0, checks.whole("steps", steps, 0, 10**12))

    def seconds(self) -> float:
        return max(self.deadline - time.monotonic(), SHORTEST)

    def less_closing(self, began: float, times: float) -> "Effort":
        """Without the time for the result: so many `times` that of the set-up since `began`."""
        kept = CLOSING + times * (time.monotonic() - began)
        return self._replace(deadline=self.deadline and self.deadline - kept)

    def part(self, share: float) -> "Effort":
        """This share of the time that is left. A count of moves is not shared. If no time is
        left, only the last part searches, so that many parts cannot add up to a long overrun."""
        if share < 1 and 0 < self.deadline < time.monotonic():
            return Effort(0.0)
        rest = (1 - share) * self.seconds()
        return self._replace(deadline=self.deadline and self.deadline - rest)

    def moves_each(self, moves_a_second: float) -> float:
        return self.seconds() * moves_a_second if self.deadline else self.steps

    def moves_in_all(self, chains: int) -> float:
        """That the CPU's cores could make."""
        return self.moves_each(CPU_MOVES_A_SECOND * CORES) * (1 if self.deadline else chains)

    def sweeps(
        self, moves_a_second: float, steps: int | None, rng: np.random.Generator
    ) -> Iterator[Sweep]:
        """Parts that together cool from 1 to 0, of so many `steps` if that is given."""
        parts = self._timed(moves_a_second, steps) if self.deadline else self._counted(steps)
        for moves, begin, end in parts:
            yield Sweep(moves, 1 - begin, 1 - end, int(rng.integers(2**30)))

    def _counted(self, steps: int | None) -> Iterator[tuple[int, float, float]]:
        usual = max(-(-self.steps // PARAMETERS.sweeps), PARAMETERS.least_sweep_moves)
        for done in range(0, self.steps, steps or usual):
            stop = min(done + (steps or usual), self.steps)
            yield stop - done, done / self.steps, stop / self.steps

    def _timed(self, speed: float, steps: int | None) -> Iterator[tuple[int, float, float]]:
        """A kernel cannot read the clock, so each sweep is sized by the speed of the one before.
        The first is sized by a guess, so it is short, and it is made even if there is no time."""
        began, whole = time.monotonic(), self.seconds()
        usual = max(whole / PARAMETERS.sweeps, PARAMETERS.least_seconds)
        spent, seconds = 0.0, min(PARAMETERS.least_seconds, whole) / 2
        while True:
            moves = max(int(min(speed * seconds, steps or np.inf)), 1)
            yield moves, spent / whole, min((spent + moves / speed) / whole, 1.0)
            took = time.monotonic() - began - spent
            spent, speed = spent + took, moves / took
            wanted, left = steps / speed if steps else usual, whole - spent
            if left < min(took, wanted) / 2:
                return
            seconds = left if left < 1.5 * wanted else wanted
