"""Starting plans. They are built on the CPU for every backend.

Annealing moves one job at a time, and is slow to find that a whole batch of long but urgent jobs
should run early. The greedy builder finds such batches; annealing then tightens them.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, hot, inlined, monotonic, unsigned
from gpusa_kernels.cpu.scoring import cost, energy, latest, score_plan
from gpusa_kernels.problem import COST_SLOPE, COUNT, FOREVER, MAX_BATCH, MAX_SIZE, PRICE

# Each row builds one plan: (worth of a met job, as a share of its true worth; the slack that
# counts as urgent, as a share of the plan's length; stretch of a job's shortest-first start, for
# the urgent jobs that will pass it; whether to try smaller batches).
RECIPES = np.array(
    [
        (0.5, 0.03, 1.5, 0),
        (1.0, 0.03, 1.0, 1),
        (0.7, 0.01, 1.3, 1),
        (1.0, 0.01, 1.5, 0),
        (0.3, 0.03, 1.2, 1),
        (2.0, 0.01, 1.2, 1),
        (0.5, 0.1, 1.2, 0),
        (1.5, 0.06, 1.2, 1),
    ]
)
SCANS = 160  # a pass over the waiting jobs takes several batches at once to stay within this


@compiled
def build_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    recipes: Array,
    deadline: float,
    batch: Array,
) -> int:
    """Fill `batch` [P, len(recipes), N]. Past the deadline, jobs are left in cost order."""
    for row in range(lane, len(terms) * len(recipes), lanes):
        r, p = divmod(row, len(terms))
        count = int(terms[p, COUNT])
        if count:
            size, worth = even_cut(jobs[p], terms[p], weight, batch[p, r])
            scratch = np.arange(count), np.empty(count + 1), np.empty((2, count), np.int64)
            _greedy(jobs[p], terms[p], size, worth, recipes[r], deadline, scratch, batch[p, r])
    return 0


@compiled
def even_cut(jobs: Array, terms: Array, weight: float, batch: Array) -> tuple[int, float]:
    """The best single batch size for cost order, and the total that a met job is worth there."""
    count, size = int(terms[COUNT]), int(terms[MAX_BATCH])
    lowest, best, worth, misses = FOREVER, size, 0.0, 0
    while size and misses < 2:
        for i in range(count):
            batch[i] = unsigned(i) // unsigned(size)
        met, total = score_plan(jobs, terms, batch)
        misses += 1
        if energy(met, total, weight) < lowest:
            lowest, misses = energy(met, total, weight), int(met > 0)
            best, worth = size, weight * total / max(met, 1.0)
        size = size * 2 // 3
    return best, worth


@inlined
def replace_least(values: Array, seats: Array, size: int, value: float, seat: int) -> None:
    """Replace the least entry of a min-heap. `values[size]` must be no less than `value`."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += values[unsigned(child + 1)] < values[unsigned(child)]
        if values[unsigned(child)] >= value:
            break
        values[unsigned(at)], seats[unsigned(at)] = values[unsigned(child)], seats[unsigned(child)]
        at = child
    values[unsigned(at)], seats[unsigned(at)] = value, seat


@inlined
def _scan(
    jobs: Array,
    waiting: Array,
    stop: int,
    sizes: tuple[int, int, int],
    prices: tuple[float, float, float, float, float],
    values: Array,
    seats: Array,
) -> tuple[float, int]:
    """Find the job, among the first `stop` waiting, that should be the next batch's costliest.

    A job's value is what it would cost to leave it to its shortest-first turn: its own wait, its
    share of the delay to those behind it, and its SLO if that would be lost. A batch is worth its
    members' values less its length times everyone who waits for it. Leaves the most valuable
    jobs up to `stop` in `seats`; returns the best worth and that job's place in `waiting`.
    """
    usual, size, batches = sizes
    now, behind, worth, urgent, stretch = prices
    take = size * batches
    for seat in range(take):
        values[seat] = 0.0
    values[take] = FOREVER
    best, costliest, turn, kept = -FOREVER, take - 1, 0.0, 0.0
    for k in range(unsigned(stop)):
        i = unsigned(waiting[k])
        share = cost(jobs, i, float(usual)) / usual
        plain = turn + share * (behind - k)
        price = batches * cost(jobs, i, float(size)) * behind
        if size == usual and take * (plain + worth) - price < best:
            break
        value = plain + jobs[i, COST_SLOPE] * (usual - size)
        slack = latest(jobs, i, float(size)) - now
        doomed = min(max(0.5 + (turn * stretch - slack) / (0.8 * turn + 1e-9), 0.0), 1.0)
        urgency = urgent / (urgent + max(slack, 0.0))
        bonus = 0.5 + 0.5 * urgency if jobs[i, MAX_SIZE] < usual else doomed * urgency
        value = max(value + (worth * bonus if slack >= 0 else 0.0), 1e-9)
        turn += share
        if value > values[0]:
            kept += value - values[0]
            replace_least(values, seats, take, value, k)
        if k + 1 >= take and kept - price > best:
            best, costliest = kept - price, k
    return best, costliest


@hot
def _greedy(
    jobs: Array,
    terms: Array,
    usual: int,
    worth: float,
    recipe: Array,
    deadline: float,
    scratch: tuple[Array, Array, Array],
    batch: Array,
) -> None:
    waiting, values, (seats, chosen) = scratch[0], scratch[1], (scratch[2][0], scratch[2][1])
    left = len(waiting)
    span = tight = tight_size = 0.0
    for i in range(left):
        span += cost(jobs, i, float(usual)) / usual
        if 1 <= jobs[i, MAX_SIZE] < usual:
            tight += 1
            tight_size += np.floor(jobs[i, MAX_SIZE])
    small = int(tight_size / tight) if tight and recipe[3] else usual
    together = -(-left // (usual * max(SCANS, 100_000 // left)))

    now, number = 0.0, 0
    while left and not (deadline and monotonic() > deadline):
        urgent = recipe[1] * span + 1e-9
        prices = now, left + terms[PRICE], recipe[0] * worth, urgent, recipe[2]
        best, size, batches, stop = -FOREVER, 1, 1, 1
        for option in range(1 + (small < usual)):
            trial = min(small if option else usual, left)
            many = min(together, left // trial)
            gain, costliest = _scan(
                jobs, waiting, left, (usual, trial, many), prices, values, seats
            )
            if option == 0 or gain > best:
                best, size, batches, stop = gain, trial, many, costliest + 1
        _scan(jobs, waiting, stop, (usual, size, batches), prices, values, seats)

        for k in range(stop):
            chosen[k] = 0
        for seat in range(size * batches):
            chosen[seats[seat]] = 1
        kept, taken, length = 0, 0, 0.0
        for k in range(left):
            i = waiting[k]
            if k < stop and chosen[k]:
                batch[i], length = number, max(length, cost(jobs, i, float(size)))
                taken += 1
                if taken == size:
                    now, number, taken, length = now + length, number + 1, 0, 0.0
            else:
                waiting[kept] = i
                kept += 1
        left = kept
    for k in range(left):
        batch[waiting[k]] = number + k // usual


@compiled
def adapt(previous: Array, max_batch: int) -> Array:
    """Complete an old plan. `previous` [N] holds each job's old batch, or -1 for an arrival.

    An arrival takes a free seat in the cheapest batch that it would not lengthen. The rest form
    new batches, each placed before the first old batch that holds only costlier jobs.
    """
    count, old = len(previous), previous.max() + 1
    size, cheapest = np.zeros(old, np.int64), np.zeros(old, np.int64)
    for i in range(count - 1, -1, -1):
        if previous[i] >= 0:
            size[previous[i]] += 1
            cheapest[previous[i]] = i

    key, seen, room, rooms = np.full(count, -1), np.zeros(old, np.bool_), np.empty(old, np.int64), 0
    for i in range(count - 1, -1, -1):
        k = previous[i]
        if k >= 0 and not seen[k] and size[k] < max_batch:
            seen[k], room[rooms] = True, k
            rooms += 1
        elif k < 0 and rooms:
            k = room[rooms - 1]
            size[k] += 1
            rooms -= size[k] == max_batch
        key[i] = k

    number, batch = np.zeros(old, np.int32), np.empty(count, np.int32)
    made, k, seats = 0, 0, 0
    for i in range(count + 1):
        if i < count and key[i] >= 0:
            continue
        if seats == 0 or i == count:
            while k < old and (cheapest[k] < i or size[k] == 0):
                number[k] = made
                made += size[k] > 0
                k += 1
            made, seats = made + 1, max_batch
        if i < count:
            batch[i], seats = made - 1, seats - 1
    for i in range(count):
        if key[i] >= 0:
            batch[i] = number[key[i]]
    return batch
