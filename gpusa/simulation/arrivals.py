"""Handing requests to a fleet as they come, when one's coming may depend on another's end."""

import heapq
import math
from collections.abc import Callable, Sequence

from gpusa_kernels.engine.loop import Traffic
from gpusa_kernels.engine.table import NEVER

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
        upcoming = coming[0][0] if coming else NEVER**2
        if len(fleet) == 1 and isinstance(fleet[0], Continuous):
            now = fleet[0].run_until(upcoming, or_an_end=True)
        else:
            # Nothing ends before the step under way does, so no turn can come due before this.
            delays = ((k, arrivals[next_turn[n]].delay_ms) for n, k in awaited.items())
            soonest = min((max(fleet[k].now_ms, now) + ms for k, ms in delays), default=math.inf)
            now = min(max(soonest, now * (1 + 1e-15) + INSTANT_MS), upcoming)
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
