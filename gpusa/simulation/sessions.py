"""A steady load of concurrent sessions, in which each turn waits for the one before it.

Such a load slows down with its engine, so a rate of arrivals cannot describe it. Instead a fixed
number of users each work through their own stretch of the trace's sessions.
"""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpusa.simulation import run
from gpusa.simulation.workload import Arrival

LEAST_TURNS = 20  # of each user
LEAST_MEASURED = 100  # requests
WARM_TURNS = 3  # of each user, which find the cache cold and are not measured


class Sessions:
    def __init__(self, arrivals: Sequence[Arrival], max_idle_ms: float) -> None:
        """A user idles for at most `max_idle_ms`, and for the mean of that between sessions."""
        grouped: dict[Hashable, list[Arrival]] = {}
        for number, arrival in enumerate(arrivals):
            grouped.setdefault(arrival.session or number, []).append(arrival)
        idle = [min(a.delay_ms, max_idle_ms) for a in arrivals if not math.isnan(a.delay_ms)]
        self._idle_ms = float(np.mean(idle or [0]))
        self._turns = [
            a._replace(
                delay_ms=self._idle_ms if math.isnan(a.delay_ms) else min(a.delay_ms, max_idle_ms)
            )
            for a in itertools.chain(*grouped.values())
        ]
        self.most = min(len(grouped), len(arrivals) // LEAST_TURNS)  # users that it can supply
        holders = Counter[Hashable]()
        for turns in grouped.values():
            holders.update({block for turn in turns for block in turn.prefix.hash_ids})
        self._common = {block for block, count in holders.items() if count > 1}

    def load(self, users: int) -> list[Arrival]:
        """Two users may have parts of one session. They share only what several sessions do."""
        arrivals, bounds = [], np.linspace(0, len(self._turns), users + 1).astype(np.int64)
        for user, (first, stop) in enumerate(itertools.pairwise(bounds.tolist())):
            at_ms = self._idle_ms * user / users
            for place, turn in enumerate(self._turns[first:stop]):
                ids = turn.prefix.hash_ids
                own = next(
                    (k for k, block in enumerate(ids) if block not in self._common), len(ids)
                )
                ids = (
                    *ids[:own],
                    *(f"{user} {block}" for block in ids[own : own + 1]),
                    *ids[own + 1 :],
                )
                changes = (
                    turn.prefix._replace(hash_ids=ids),
                    user,
                    turn.delay_ms if place else math.nan,
                )
                arrivals.append(Arrival(at_ms, *turn[1:5], *changes, *turn[8:]))
        return arrivals

    def measure(self, users: int, policy: str, setup: run.Setup) -> dict[str, Any]:
        """Over the time from when all users are warm until the first has no turn left."""
        arrivals = self.load(users)
        report, came_ms, met = run.simulate_each(arrivals, policy, setup)
        heads = np.flatnonzero(np.diff([a.session for a in arrivals], prepend=-1))
        begin, end = came_ms[heads + WARM_TURNS].max(), came_ms[np.r_[heads[1:], 0] - 1].min()
        steady = (came_ms >= begin) & (came_ms < end)
        count = int(steady.sum())
        return report | {
            "attainment": float(met[steady].mean()) if count else 0.0,
            "served": 1000 * count / (end - begin) if count else 0.0,
            "measured": count,
        }
