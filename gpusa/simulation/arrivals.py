"""Handing requests to a fleet as they come, when one's coming may depend on another's end."""

import heapq
import math
from collections.abc import Callable, Sequence

from gpusa_kernels.engine.loop import Traffic

from gpusa.simulation import workload
from gpusa.simulation.batched import Batched
from gpusa.simulation.continuous import Continuous

INSTANT_MS = 1e-6


def feed(
    arrivals: Sequence[workload.Arrival],
    traffic: Traffic,
    fleet: Sequence[Batched | Continuous],
    choose: Callable[[int], int],
) -> None:
    """Assign every request to the engine that `choose` gives for its number, in order of time."""
    next_turn = {before: turn for turn, before in workload.previous_turns(arrivals).items()}
    later = set(next_turn.values())
    coming = [(float(a.at_ms), number) for number, a in enumerate(arrivals) if number not in later]
    awaited: dict[int, int] = {}  # the engine of each request that a turn waits for
    now, ended_ms = 0.0, traffic.results["ended_ms"]
    while coming or awaited:
        # Nothing ends before the step under way does, so no turn can come due before this.
        soonest = (
            max(fleet[k].now_ms, now) + arrivals[next_turn[n]].delay_ms for n, k in awaited.items()
        )
        horizon = max(min(soonest, default=math.inf), now * (1 + 1e-15) + INSTANT_MS)
        now = min(horizon, coming[0][0] if coming else math.inf)
        for engine in fleet:
            engine.run_until(now)
        for number in [n for n in awaited if ended_ms[n] <= now]:
            del awaited[number]
            turn = next_turn[number]
            due = float(ended_ms[number] + arrivals[turn].delay_ms)
            traffic.requests["arrived_ms"][turn] = due
            heapq.heappush(coming, (due, turn))
        if coming and coming[0][0] <= now:
            number = heapq.heappop(coming)[1]
            fleet[home := choose(number)].assign(range(number, number + 1))
            if number in next_turn:
                awaited[number] = home
