"""One chain's plan, kept so that a move is scored without a pass over the jobs.

A batch has a fixed id and a changing place in the running order. For each place, `floor` and
`ceiling` bound the starts at which none of its jobs changes between on time and late, so a
vector pass over the places finds the few batches that a shift can affect.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.batches.cpu.scoring import cost, latest
from gpusa_kernels.batches.problem import FOREVER
from gpusa_kernels.jit import Array, allocating, inlined, unsigned


class Chain(NamedTuple):
    owner: Array  # [job] id of its batch
    slot: Array  # [job] its column in `member`
    member: Array  # [id, slot] job
    due: Array  # [id, slot] that job's latest start
    size: Array  # [id]
    length: Array  # [id] the highest cost
    second: Array  # [id] the next highest
    last: Array  # [id] the highest job index
    met: Array  # [id] jobs on time
    place: Array  # [id]
    ids: Array  # [place] id; spare ids follow the batches
    start: Array  # [place], and the end after the last
    before: Array  # [place] jobs in earlier batches
    floor: Array  # [place] no late job is on time at a start above this
    ceiling: Array  # [place] no on-time job is late at a start up to this
    staying: Array  # scratch: the two batches that a move would leave behind
    moving: Array


@allocating
def allocate(count: int, max_batch: int) -> Chain:
    n, index = count + 2, np.uint32
    return Chain(
        np.empty(n, index),
        np.empty(n, index),
        np.empty((n, max_batch), index),
        np.empty((n, max_batch)),
        np.empty(n, index),
        np.empty(n),
        np.empty(n),
        np.empty(n, index),
        np.empty(n, np.int64),
        np.empty(n, index),
        np.empty(n, index),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(n),
        np.empty(max_batch, index),
        np.empty(2 * max_batch, index),
    )


@inlined
def load(chain: Chain, jobs: Array, count: int, batch: Array) -> tuple[int, int, float]:
    """Take the plan `batch`. Returns its batches, jobs on time and sum of start + cost."""
    for k in range(count + 2):
        chain.ids[k] = chain.place[k] = k
        chain.size[k] = 0
    for i in range(count):
        chain.member[batch[i], chain.size[batch[i]]] = i
        chain.size[batch[i]] += 1
    chain.start[0] = chain.before[0] = 0
    batches, met, total = 0, 0, 0.0
    while chain.size[batches]:
        k = unsigned(batches)
        refresh(chain, jobs, k)
        chain.start[k + 1] = chain.start[k] + chain.length[k]
        chain.before[k + 1] = chain.before[k] + chain.size[k]
        met += chain.met[k]
        batches += 1
    for i in range(count):
        total += chain.start[batch[i]] + cost(jobs, i, float(chain.size[batch[i]]))
    return batches, met, total


@inlined
def store(chain: Chain, count: int, batch: Array) -> None:
    for i in range(unsigned(count)):
        batch[i] = chain.place[chain.owner[i]]


@inlined
def refresh(chain: Chain, jobs: Array, k: int) -> None:
    """Recompute all that follows from the members and the start of batch k."""
    size = float(chain.size[k])
    length = second = 0.0
    last = unsigned(0)
    for slot in range(chain.size[k]):
        i = chain.member[k, slot]
        chain.owner[i], chain.slot[i] = k, slot
        chain.due[k, slot] = latest(jobs, i, size)
        own = cost(jobs, i, size)
        second = max(second, min(length, own))
        length = max(length, own)
        last = max(last, i)
    chain.length[k], chain.second[k], chain.last[k] = length, second, last
    _bracket(chain, k)


@inlined
def replace(chain: Chain, jobs: Array, k: int, slot: int, new: int) -> None:
    """Give a slot of batch k to another job, in constant time if neither job is near the top."""
    old, size, place = chain.member[k, slot], float(chain.size[k]), chain.place[k]
    chain.member[k, slot] = new
    if max(cost(jobs, old, size), cost(jobs, new, size)) >= chain.second[k] or (
        max(old, new) >= chain.last[k]
    ):
        refresh(chain, jobs, k)
        return
    start, due = chain.start[place], latest(jobs, new, size)
    chain.met[k] += int(start <= due) - int(start <= chain.due[k, slot])
    chain.owner[new], chain.slot[new], chain.due[k, slot] = k, slot, due
    chain.ceiling[place] = min(chain.ceiling[place], due if start <= due else FOREVER)
    chain.floor[place] = max(chain.floor[place], -FOREVER if start <= due else due)


@inlined
def _bracket(chain: Chain, k: int) -> None:
    place = chain.place[k]
    start, floor, ceiling, met = chain.start[place], -FOREVER, FOREVER, 0
    for slot in range(chain.size[k]):
        due = chain.due[k, slot]
        met += start <= due
        ceiling = min(ceiling, due if start <= due else FOREVER)
        floor = max(floor, -FOREVER if start <= due else due)
    chain.floor[place], chain.ceiling[place], chain.met[k] = floor, ceiling, met


@inlined
def on_time(chain: Chain, k: int, start: float) -> int:
    """How many jobs of batch k would be on time at this start."""
    met = 0
    for slot in range(chain.size[k]):
        met += start <= chain.due[k, slot]
    return met


@inlined
def _crossings(chain: Chain, first: int, stop: int, by: float) -> int:
    found = 0
    if by < 0:
        for place in range(unsigned(first), unsigned(stop)):
            found += chain.start[place] + by <= chain.floor[place]
    else:
        for place in range(unsigned(first), unsigned(stop)):
            found += chain.start[place] + by > chain.ceiling[place]
    return found


@inlined
def shift_gain(
    chain: Chain, first: int, stop: int, by: float, skip: tuple[int, int], enough: float
) -> int:
    """Change in met jobs if places first..stop, less `skip`, moved by `by`.

    A delay can only lose jobs, so counting ends once the change is down to `enough`.
    """
    gain, left, place = 0, _crossings(chain, first, stop, by), first
    while left and (by < 0 or gain > enough):
        at = unsigned(place)
        start = chain.start[at] + by
        if start <= chain.floor[at] if by < 0 else start > chain.ceiling[at]:
            left -= 1
            if place != skip[0] and place != skip[1]:
                gain += on_time(chain, chain.ids[at], start) - chain.met[chain.ids[at]]
        place += 1
    return gain


@inlined
def shift(chain: Chain, first: int, stop: int, by: float) -> None:
    """Move places first..stop by `by`."""
    if by == 0:
        return
    left, place = _crossings(chain, first, stop, by), first
    for at in range(unsigned(first), unsigned(stop)):
        chain.start[at] += by
    while left:
        at = unsigned(place)
        if chain.start[at] <= chain.floor[at] if by < 0 else chain.start[at] > chain.ceiling[at]:
            left -= 1
            _bracket(chain, chain.ids[at])
        place += 1


@inlined
def relocate(chain: Chain, source: int, target: int) -> None:
    """Take the id at place `source` to place `target`; the places between close up."""
    k, way = chain.ids[source], 1 if target > source else -1
    for place in range(source, target, way):
        to, at = unsigned(place), unsigned(place + way)
        chain.start[to], chain.before[to] = chain.start[at], chain.before[at]
        chain.floor[to], chain.ceiling[to] = chain.floor[at], chain.ceiling[at]
        chain.ids[to] = chain.ids[at]
        chain.place[chain.ids[to]] = to
    chain.ids[target], chain.place[k] = k, target
