"""Starting plans in a few passes over the jobs.

Cost order gives the least latency, but leaves long and urgent jobs late. Time is cut at horizons
that grow geometrically. Before each one runs a group of the jobs that are due by then, would miss
in cost order, and are worth the delay to the jobs that they pass; cost order fills the time left.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, internal, monotonic, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.cpu.starts import EvenCut, even_cut
from gpusa_kernels.problem import COUNT, FOREVER, MAX_SIZE, PRICE, TINY

# Each row builds one plan: (worth of a met job, as a share of its true worth; the first horizon, as
# a share of the last that matters; each horizon over the one before; the share of the time to a
# horizon that cost order may fill; the size of groups for jobs that need small batches, as a share
# of their mean limit, or 0). On generated queues, each adds the most to those above it.
RECIPES = np.array(
    [
        (0.3, 0.06, 2.2, 0.95, 1.0),
        (0.5, 0.06, 1.6, 0.95, 0.8),
        (0.5, 0.02, 1.3, 0.95, 0.8),
        (0.3, 0.06, 1.6, 0.95, 0.8),
        (0.3, 0.06, 1.6, 0.7, 0.0),
        (0.15, 0.02, 1.6, 0.95, 1.0),
        (0.5, 0.2, 2.2, 0.95, 1.0),
        (0.15, 0.02, 2.2, 0.95, 0.8),
    ]
)
# With little room, the deadlines that matter lie within a few batches, so the first horizon is a
# larger share of the last.
FIRST_POWER, LATEST_FIRST = 1.2, 0.5
STRETCH = 4.0  # a job is safe if it can afford this many times its cost-order wait
# A horizon's group must fill several batches, so the more batches, the closer horizons can be. From
# so many, a recipe for that number goes first. Its growth is 1 + scale / batches ** power.
MANY_BATCHES, GROWTH_SCALE, GROWTH_POWER, LEAST_GROWTH = 96, 9.0, 0.62, 1.1


def recipes_for(batches: float) -> Array:
    """As many as RECIPES, for plans of this many full batches."""
    if batches < MANY_BATCHES:
        return RECIPES
    growth = max(1 + GROWTH_SCALE / batches**GROWTH_POWER, LEAST_GROWTH)
    return np.concatenate(([(0.35, 0.04, growth, 0.95, 0.8)], RECIPES[:-1]))


@compiled
def horizon_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    recipes: Array,
    deadline: float,
    batch: Array,
) -> int:
    """Fill `batch` [P, len(recipes), N]. Past the deadline, the lane's last plan is repeated."""
    tables, places = np.empty((4, jobs.shape[1])), np.empty((2, jobs.shape[1]), np.uint32)
    for p in range(len(terms)):
        count, made = int(terms[p, COUNT]), -1
        cut = EvenCut(1, 0.0, 1.0, 0.0)
        for r in range((lane + p) % lanes, len(recipes) if count else 0, lanes):
            if made < 0:
                cut = even_cut(jobs[p], terms[p], weight, batch[p, r])
            elif deadline and monotonic() > deadline:
                for i in range(count):
                    batch[p, r, i] = batch[p, made, i]
                continue
            _build(jobs[p], terms[p], cut, recipes[r], tables, places, batch[p, r])
            made = r
    return 0


@internal
def _build(
    jobs: Array,
    terms: Array,
    cut: EvenCut,
    recipe: Array,
    tables: Array,
    places: Array,
    batch: Array,
) -> None:
    share, due, small_share, small_due = tables[0], tables[1], tables[2], tables[3]
    waiting, group, left = places[0], places[1], int(terms[COUNT])
    usual, _, room, worth = cut
    span = reach = tight = limits = 0.0
    for i in range(unsigned(left)):
        share[i], due[i] = cost(jobs, i, float(usual)) * (1 / usual), latest(jobs, i, float(usual))
        span, waiting[i] = span + share[i], i
        reach = max(reach, due[i] if due[i] < FOREVER / 2 else 0.0)
        needy = (jobs[i, MAX_SIZE] >= 1) & (jobs[i, MAX_SIZE] < usual)
        tight, limits = tight + needy, limits + (jobs[i, MAX_SIZE] if needy else 0.0)
    small = max(int(recipe[4] * limits / tight), 1) if tight and recipe[4] else 0
    for i in range(unsigned(left if small else 0)):
        small_share[i] = cost(jobs, i, float(small)) * (1 / small)
        small_due[i] = latest(jobs, i, float(small)) if jobs[i, MAX_SIZE] < usual else -FOREVER
        reach = max(reach, small_due[i])

    reach, worth = min(reach, span), recipe[0] * worth
    first = min(recipe[1] / room**FIRST_POWER, LATEST_FIRST)
    horizon, now, head, number = max(first * reach, TINY), 0.0, 0, 0
    while head < left:
        for kind in range(1 + (small > 0)):
            size = small if kind else usual
            behind = left - head + terms[PRICE]
            taken = kept = seat = 0
            start, turn = now, 0.0
            for k in range(unsigned(head), unsigned(left)):
                i = waiting[k]
                if kind:
                    own, by = small_share[i], small_due[i]
                    wanted = min(by, now + turn) < horizon
                else:
                    own, by = share[i], due[i]
                    wanted = by < min(horizon, start + STRETCH * turn)
                price = share[i] * kept + (own - share[i]) * behind - turn
                if wanted & (start <= by) & (price < worth):
                    group[unsigned(taken)], taken, seat = i, taken + 1, seat + 1
                    if seat == size:
                        start, seat = start + own * size, 0
                else:
                    waiting[unsigned(kept)], kept, turn = i, kept + 1, turn + share[i]

            # The cheapest of the waiting take the group's spare seats, in its first batch.
            left, head = kept, min(-taken % size, kept)
            for k in range(head):
                batch[waiting[k]] = number
            seat = head
            for k in range(taken):
                batch[group[k]], seat = number, seat + 1
                if seat == size or k == taken - 1:
                    now, number, seat = now + cost(jobs, group[k], float(size)), number + 1, 0

        while head < left and (now < recipe[3] * horizon or horizon >= reach):
            stop = min(head + usual, left)
            for k in range(unsigned(head), unsigned(stop)):
                batch[waiting[k]] = number
            now, number, head = now + usual * share[waiting[stop - 1]], number + 1, stop
        horizon = max(horizon, now) * recipe[2]
