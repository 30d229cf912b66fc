"""Starting plans by beam search, one batch at a time.

A chain seldom changes how many batches it has or which of them goes early, since the first move of
such a change costs a whole batch's length. The beam tries these outright. It compares partial plans
that have placed equally many jobs, by their total so far and a guess at the rest: cost order in
even batches, and hope for each SLO that can still be met.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.cpu.heaps import replace_least
from gpusa_kernels.cpu.jit import Array, compiled, inlined, internal, mix, monotonic, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.cpu.starts import even_cut
from gpusa_kernels.problem import COUNT, FOREVER, MAX_BATCH, MAX_SIZE, PRICE

# Each row is one search: (worth of a met job, as a share of its worth in cost order; hope for a job
# that could only just be met; the share of its cost-order wait that it must afford for full hope).
OUTLOOKS = np.array([(1.0, 0.66, 0.7), (0.85, 0.4, 1.0)])
REACH = 0.3  # of its worth, the most that a job is expected to gain by going early
MARGIN = 0.4  # in met jobs: a batch that seems this much worse than a cheaper one is not offered
SURE = 256  # hopes are whole numbers up to this, so that their sum vectorises

# Columns of `Beam.partial`. SPENT is the total so far less the worth of the met jobs, GUESS adds
# the rest, and KEY is a hash of the jobs placed.
GUESS, SPENT, NOW, BATCHES, KEY = range(5)


class Beam(NamedTuple):
    costs: Array  # [size, job]
    dues: Array  # [size, job] latest start; row 0 is for the size that suits the job
    partial: Array  # [jobs placed % ring, width, 5]
    plans: Array  # [jobs placed % ring, width, job] batch number, or -1
    # Of the partial plan being extended, by place among its waiting jobs:
    waiting: Array
    due: Array
    ramp: Array  # hope gained for each unit of slack
    value: Array  # what taking the job out of the rest saves
    bonus: Array  # the worth of its hope
    full: Array  # cost in a batch of the usual size
    # Of the batch being formed:
    values: Array
    seats: Array
    passed: Array  # places of the cheaper jobs left out, rising


class Prices(NamedTuple):
    usual: int  # batch size of the rest
    outside: float  # jobs outside the problem that wait for it
    worth: float
    least_hope: float
    patience: float
    grain: int  # the step between batch sizes


@compiled
def beam_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    outlooks: Array,
    grain: int,
    deadline: float,
    batch: Array,
) -> int:
    """Fill `batch` [P, len(outlooks), width, N]. Batch sizes go in steps of `grain`."""
    width = batch.shape[2]
    for row in range(lane, len(terms) * len(outlooks), lanes):
        r, p = divmod(row, len(terms))
        n, most = int(terms[p, COUNT]), int(terms[p, MAX_BATCH])
        if n:
            usual, worth, _, _ = even_cut(jobs[p], terms[p], weight, batch[p, r, 0])
            share, hope, patience = outlooks[r]
            prices = Prices(
                usual, terms[p, PRICE], share * worth, SURE * hope, patience, min(grain, most)
            )
            partial, plans = (
                np.empty((most + 1, width, 5)),
                np.empty((most + 1, width, n), np.int32),
            )
            tables, rows = np.empty((2, most + 1, n)), np.empty((6, n + most))
            places = np.empty((3, n + most), np.int64)
            waiting = places[0], rows[0], rows[1], rows[2], rows[3], rows[4]
            beam = Beam(
                tables[0], tables[1], partial, plans, *waiting, rows[5], places[1], places[2]
            )
            _search(beam, jobs[p], prices, deadline, batch[p, r])
    return 0


@internal
def _search(beam: Beam, jobs: Array, prices: Prices, deadline: float, found: Array) -> None:
    (ring, width, count), partial = beam.plans.shape, beam.partial
    for i in range(count):
        for size in range(1, ring):
            beam.costs[size, i] = cost(jobs, i, float(size))
            beam.dues[size, i] = latest(jobs, i, float(size))
        beam.dues[0, i] = beam.dues[int(min(max(jobs[i, MAX_SIZE], 1), prices.usual)), i]
        beam.plans[0, 0, i] = -1
    for level in range(ring):
        for w in range(width):
            partial[level, w, GUESS] = FOREVER
    for column in range(partial.shape[2]):
        partial[0, 0, column] = 0.0

    for placed in range(count + 1):
        level, best = placed % ring, 0
        for w in range(width):
            best = w if partial[level, w, GUESS] < partial[level, best, GUESS] else best
        if partial[level, best, GUESS] == FOREVER:
            continue
        if placed == count or (deadline and monotonic() > deadline):
            for w in range(width):
                kept = w if partial[level, w, GUESS] < FOREVER else best
                _finish(beam, level, kept, prices.usual, found[w])
            return
        for w in range(width):
            if partial[level, w, GUESS] < FOREVER:
                _extend(beam, level, w, prices)
                partial[level, w, GUESS] = FOREVER


@inlined
def _finish(beam: Beam, level: int, w: int, usual: int, batch: Array) -> None:
    """Copy a plan out. Jobs that a deadline has left waiting follow in cost order."""
    left = 0
    for i in range(beam.plans.shape[2]):
        batch[i] = beam.plans[level, w, i]
        if batch[i] < 0:
            batch[i], left = int(beam.partial[level, w, BATCHES]) + left // usual, left + 1


@inlined
def _hope(beam: Beam, k: int, now: float, prices: Prices) -> int:
    slack = beam.due[k] - now
    hope = min(prices.least_hope + slack * beam.ramp[k], SURE)
    return int(np.int32(hope if slack >= 0 else 0.0))


@inlined
def _extend(beam: Beam, level: int, w: int, prices: Prices) -> None:
    """Offer next batches for one partial plan: the most valuable of each size and costliest job."""
    ring, _, count = beam.plans.shape
    usual, left = prices.usual, 0
    now = beam.partial[level, w, NOW]
    for i in range(unsigned(count)):
        beam.waiting[unsigned(left)] = i
        left += beam.plans[level, w, i] < 0
    turn = own = 0.0
    for k in range(unsigned(left)):
        i = unsigned(beam.waiting[k])
        full = beam.full[k] = beam.costs[usual, i]
        beam.due[k] = beam.dues[0, i]
        beam.ramp[k] = (SURE - prices.least_hope) / (prices.patience * turn + 1e-9)
        beam.value[k] = turn + full + full / usual * (left - k - 1 + prices.outside)
        beam.bonus[k] = prices.worth / SURE * _hope(beam, k, now, prices)
        turn, own = turn + full / usual, own + full

    for size in range((left - 1) % prices.grain + 1, min(ring, left + 1), prices.grain):
        for seat in range(size):
            beam.values[seat], beam.seats[seat] = -FOREVER, -1
        beam.values[size] = FOREVER
        behind, kept, best, passed = left - size + prices.outside, 0.0, -FOREVER, 0
        for k in range(unsigned(left)):
            i = unsigned(beam.waiting[k])
            price = beam.costs[size, i] * behind
            # The last term takes out the delay among members, which both of a pair have counted.
            value = beam.value[k] - beam.costs[size, i] - beam.full[k] * ((size - 1) / (2 * usual))
            if size * (value + REACH * prices.worth) - price < best - MARGIN * prices.worth:
                break
            value += prices.worth * (now <= beam.dues[size, i]) - beam.bonus[k]
            out, joins = np.int64(k), value > beam.values[0]
            if joins:
                out = beam.seats[0]
                kept += value - (beam.values[0] if out >= 0 else 0.0)
                replace_least(beam.values, beam.seats, size, value, k)
            if out >= 0:
                at = passed
                while at and beam.passed[unsigned(at - 1)] > out:
                    beam.passed[unsigned(at)], at = beam.passed[unsigned(at - 1)], at - 1
                beam.passed[unsigned(at)], passed = out, passed + 1
            if joins and k + 1 >= size and kept - price >= best - MARGIN * prices.worth:
                best = max(best, kept - price)
                _offer(beam, level, w, (size, passed, left), own, prices)


@inlined
def _offer(
    beam: Beam, level: int, w: int, counts: tuple[int, int, int], own: float, prices: Prices
) -> None:
    """Keep the plan with the batch in `seats`, if it is among the best with that many placed."""
    (ring, width, count), (size, passed, left), partial = beam.plans.shape, counts, beam.partial
    to, usual = level + size - ring * (level + size >= ring), prices.usual
    spent, now, key = partial[level, w, SPENT], partial[level, w, NOW], partial[level, w, KEY]
    length = 0.0
    for seat in range(unsigned(size)):
        k = unsigned(beam.seats[seat])
        i = unsigned(beam.waiting[k])
        length, own, key = max(length, beam.costs[size, i]), own - beam.full[k], key + mix(i + 1)
        spent += beam.costs[size, i] - prices.worth * (now <= beam.dues[size, i])
    spent, now, hopes = spent + length * (left - size + prices.outside), now + length, 0
    for k in range(unsigned(left)):
        hopes += _hope(beam, k, now, prices)
    for seat in range(unsigned(size)):
        hopes -= _hope(beam, unsigned(beam.seats[seat]), now, prices)
    guess = spent + own - prices.worth / SURE * hopes
    stop = left - size  # the rest are cut from the costliest down, so the short batch is first
    while stop > 0:
        costliest = unsigned(beam.passed[unsigned(stop - 1)] if stop <= passed else stop - 1 + size)
        length = beam.full[costliest] * min(stop * (1 / usual), 1.0)
        guess += length * (left - size - stop + prices.outside)
        stop -= usual

    slot = 0
    for other in range(width):
        if partial[to, other, KEY] == key and partial[to, other, GUESS] < FOREVER and size < left:
            slot = other  # the same jobs by another route
            break
        slot = other if partial[to, other, GUESS] > partial[to, slot, GUESS] else slot
    if guess < partial[to, slot, GUESS]:
        batches = partial[level, w, BATCHES]
        for column, value in enumerate((guess, spent, now, batches + 1, key)):
            partial[to, slot, column] = value
        for i in range(unsigned(count)):
            beam.plans[to, slot, i] = beam.plans[level, w, i]
        for seat in range(size):
            beam.plans[to, slot, beam.waiting[beam.seats[seat]]] = int(batches)
