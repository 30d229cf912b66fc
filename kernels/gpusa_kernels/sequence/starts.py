"""A starting order in O(N log N), for groups of jobs that each stay together.

The least total latency comes from running the groups by their work for each job (Smith's rule). A
group may instead keep one of its jobs' deadlines, if the jobs that this meets are worth the delay
to those that it passes. Where the deadlines cannot all be kept, those that earn least for their
work are given up (Moore and Hodgson's rule). The order is then built from its end.
"""

import heapq
from typing import NamedTuple

import numpy as np

from gpusa_kernels.jit import Array, allocating, compiled


class Groups(NamedTuple):
    """They are numbered in the order of Smith's rule."""

    ends: Array  # [G + 1] from 0: the work of the groups so far
    counts: Array  # [G + 1] from 0: their jobs
    deadlines: Array  # [N] for the end of each job's group, rising within it


@compiled
def order_groups(groups: Groups, worth: float) -> Array:
    """[G]. `worth` is that of a met job, in ms of total latency."""
    count, ends = len(groups.ends) - 1, groups.ends
    kept = np.full(count, np.inf)
    choices, on_time = [(np.inf, -1, 0.0)], [(np.inf, -1)]
    for group in range(count):
        heapq.heappush(choices, _best_deadline(groups, group, worth, 0.0))
    work = 0.0
    while choices[0][0] < np.inf:
        deadline, group, earns = heapq.heappop(choices)
        kept[group], work = deadline, work + ends[group + 1] - ends[group]
        heapq.heappush(on_time, (earns, group))
        while work > deadline and len(on_time) > 1:
            dropped = heapq.heappop(on_time)[1]
            kept[dropped], work = np.inf, work - (ends[dropped + 1] - ends[dropped])
            heapq.heappush(choices, _best_deadline(groups, dropped, worth, deadline))

    waiting = [(-kept[group], group) for group in range(count)]
    heapq.heapify(waiting)
    order, ready, now = np.empty(count, np.int64), [1], ends[count]
    for place in range(count - 1, -1, -1):
        while waiting and (-waiting[0][0] >= now or len(ready) == 1):
            heapq.heappush(ready, -heapq.heappop(waiting)[1])
        order[place] = group = -heapq.heappop(ready)
        now -= ends[group + 1] - ends[group]
    return order


@allocating
def _best_deadline(
    groups: Groups, group: int, worth: float, after: float
) -> tuple[float, int, float]:
    """(The deadline, the group, what it earns for each ms of work), or an infinite deadline."""
    ends, counts = groups.ends, groups.counts
    work, first, stop = ends[group + 1] - ends[group], counts[group], counts[group + 1]
    chosen, most, sure = np.inf, 0.0, 0
    for job in range(stop - 1, first - 1, -1):
        deadline = groups.deadlines[job]
        if deadline <= max(after, work):
            break
        sure += deadline >= ends[-1]
        ahead = min(np.searchsorted(ends, deadline - work), group)
        delay = work * (first - counts[ahead]) - (stop - first) * (ends[group] - ends[ahead])
        gain = worth * (stop - job - sure) - delay
        if gain > most:
            chosen, most = deadline, gain
    return chosen, group, most / work
