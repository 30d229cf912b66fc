"""A new batch, drawn from the whole plan.

Late jobs that could share an early or a small batch sit in many others, and none gains by leaving
alone. Here each job bids what it costs where it is, and a new batch takes the highest bids.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.cpu.heaps import replace_least
from gpusa_kernels.cpu.jit import Array, compiled, inlined, mix, signed, unsigned
from gpusa_kernels.cpu.scoring import cost, on_time, score_plan, timetable
from gpusa_kernels.problem import COUNT, FOREVER, MAX_BATCH, MAX_SIZE

CANDIDATES = 6  # each with a random place and size
DRAWS = 4  # of jobs, for one whose TPOT sets a candidate's size; with none the batch is full
DELAY = 1.3  # what delaying a job costs, over its latency alone, since it may then be late


class Candidate(NamedTuple):
    size: int
    start: float
    price: float  # of its length


@compiled
def insert_batch(
    jobs: Array, terms: Array, weight: float, plan: Array, word: int, out: Array
) -> int:
    """Fill `out` with `plan` [N] and the best of a few new batches. Old ones may be left empty."""
    count, most = int(terms[COUNT]), int(terms[MAX_BATCH])
    met, total = score_plan(jobs, terms, plan)
    worth, (sizes, starts) = weight * total / max(met, 1.0), timetable(jobs, count, plan)
    behind, bids = np.zeros(len(starts)), np.zeros(count)
    for k in range(len(sizes) - 1, -1, -1):
        behind[k] = behind[k + 1] + sizes[k]
    for i in range(count):
        k = unsigned(plan[i])
        delay = DELAY * (starts[k + 1] - starts[k]) / sizes[k] * behind[k + 1]
        bids[i] = _own(jobs, i, sizes[k], starts[k], worth) + delay

    gains, seats, highest = np.zeros(most + 1), np.zeros(most + 1, np.int64), -FOREVER
    best, stop = 0, 0
    for turn in range(CANDIDATES + 1):
        last = turn == CANDIDATES  # the best again, to learn its members
        draw = signed(mix(word + (best if last else turn)))
        place, size = draw % len(sizes), _size(jobs, count, most, draw)
        batch = Candidate(size, starts[place], DELAY * (behind[place] - size))
        gain, end = _fill(jobs, bids, stop if last else count, batch, worth, gains, seats)
        if gain > highest and not last:
            highest, best, stop = gain, turn, end
    for i in range(count):
        out[i] = plan[i] + (plan[i] >= place)
    for seat in range(size):
        if seats[seat] >= 0:
            out[seats[seat]] = place
    return 0


@inlined
def _own(jobs: Array, i: int, size: float, start: float, worth: float) -> float:
    return start + cost(jobs, i, size) - worth * on_time(jobs, i, size, start)


@inlined
def _size(jobs: Array, count: int, most: int, word: int) -> int:
    size = float(most)
    for draw in range(DRAWS):
        limit = jobs[mix(word + 1 + draw) % count, MAX_SIZE]
        size = limit if 1 <= limit < most else size
    return int(size)


@inlined
def _fill(
    jobs: Array, bids: Array, count: int, batch: Candidate, worth: float, gains: Array, seats: Array
) -> tuple[float, int]:
    """(what the batch gains at its best cut of the first `count` jobs, the jobs before that cut).
    `gains` and `seats` are left as a heap of the best of them all."""
    size, start, price = batch
    for seat in range(size):
        gains[seat], seats[seat] = -FOREVER, -1
    gains[size], kept, length, highest, stop = FOREVER, 0.0, 0.0, -FOREVER, 0
    for i in range(count):
        gain = bids[unsigned(i)] - _own(jobs, unsigned(i), float(size), start, worth)
        if gain > gains[0]:
            kept += gain - (gains[0] if seats[0] >= 0 else 0.0)
            replace_least(gains, seats, size, gain, i)
            length = max(length, cost(jobs, unsigned(i), float(size)))
            if i + 1 >= size and kept - price * length > highest:
                highest, stop = kept - price * length, i + 1
    return highest, stop
