"""The improvement graph of a plan: an arc is one job's move to another batch, at a price.

A batch is two nodes, by who leaves it: its costliest job, so that it may get shorter, or any other.
Node `2 * rank + 1` is the first and `2 * rank` the second, where batches are ranked by cost. A free
seat moves as a job of no cost would. Start times stand still.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.cpu.jit import Array, allocating, inlined, internal, single, unsigned
from gpusa_kernels.cpu.scoring import cost
from gpusa_kernels.problem import (
    COST,
    COST_SLOPE,
    END_BY,
    FIRST_BY,
    FIRST_SLOPE,
    FOREVER,
    MAX_SIZE,
    MIN_SIZE,
)

BAND, DOWN = 32, 14  # ranks that a job may go to, and how many of them are below its own
UP = BAND - 1 - DOWN
FAR = 1e15  # the price where there is no arc

# Columns of a table by batch, whose first five are also rows of a table by rank. BEHIND is the
# jobs that wait for the batch, and SHRINK and GROW the prices of one job fewer and of one more.
START, SIZE, LENGTH, SECOND, BEHIND, SHRINK, GROW, TOP, MET, TOTAL = range(10)
COSTS, PRICES, SEATS = range(3)  # of arcs: the job's cost there, the rest of the price, its seat


class Graph(NamedTuple):
    jobs: Array
    seats: Array  # [batch, max_batch + 1] jobs in rising order, then N
    batches: Array  # [batch, column]
    order: Array  # [rank] batch
    ranked: Array  # [row, DOWN + rank] float32, with prices in units
    out: Array  # [node, 3, BAND] float32: the best arc to each batch, from DOWN ranks below
    into: Array  # [rank, 2, 2 * BAND] the same by target, from the nodes of UP ranks below


class Prices(NamedTuple):
    scale: float  # units for each 1 of the total
    worth: float  # units for a met job


@allocating
def allocate(jobs: Array, count: int, max_batch: int) -> Graph:
    """For `count` batches."""
    into = np.empty((count + BAND, 2, 2 * BAND), np.float32)
    for rank in range(count + BAND):
        for lane in range(2 * BAND):
            into[rank, COSTS, lane], into[rank, PRICES, lane] = 0, FAR
    return Graph(
        jobs,
        np.zeros((count, max_batch + 1), np.int64),
        np.zeros((count, TOTAL + 1)),
        np.zeros(count, np.int64),
        np.zeros((SHRINK + 1, count + BAND), np.float32),
        np.empty((2 * count, 3, BAND), np.float32),
        into,
    )


@inlined
def _due(jobs: Array, i: int, size: float) -> float:
    """As `latest`, but for the limits on size."""
    by_end = jobs[i, END_BY] - jobs[i, COST_SLOPE] * size
    return min(by_end, jobs[i, FIRST_BY] - jobs[i, FIRST_SLOPE] * size)


@inlined
def _on_time(jobs: Array, i: int, size: float, start: float) -> bool:
    return (
        (start <= _due(jobs, i, size)) & (jobs[i, MIN_SIZE] <= size) & (size <= jobs[i, MAX_SIZE])
    )


@internal
def measure(jobs: Array, seats: Array, batch: Array) -> None:
    """Fill in a row of the table by batch from its START and SIZE. SHRINK is left as the sum of
    its slopes, and GROW as the met jobs that one more would cost."""
    size, start = batch[SIZE], batch[START]
    length = second = slopes = total = 0.0
    top = met = kept = 0
    for seat in range(int(size)):
        i = unsigned(seats[unsigned(seat)])
        own = cost(jobs, i, size)
        top, second = seat if own > length else top, max(second, min(length, own))
        length, total, slopes = max(length, own), total + own, slopes + jobs[i, COST_SLOPE]
        met, kept = met + _on_time(jobs, i, size, start), kept + _on_time(jobs, i, size + 1, start)
    batch[LENGTH], batch[SECOND], batch[TOP], batch[MET] = length, second, top, met
    batch[TOTAL], batch[GROW] = total + size * start, met - kept
    batch[SHRINK] = start + slopes + batch[BEHIND] * jobs[seats[top], COST_SLOPE] if size else 0.0


@inlined
def publish(graph: Graph, rank: int, prices: Prices) -> None:
    batch, ranked = graph.batches[graph.order[rank]], graph.ranked
    for row in range(SHRINK + 1):
        ranked[row, DOWN + rank] = batch[row] * (prices.scale if row >= BEHIND else 1.0)


@internal
def link(graph: Graph, rank: int, prices: Prices) -> None:
    """Find the arcs that leave one batch. A job is not offered if a cheaper one is as good."""
    jobs, out, k = graph.jobs, graph.out, graph.order[rank]
    batch, most = graph.batches[k], graph.seats.shape[1] - 1
    size, start, node = batch[SIZE], batch[START], unsigned(2 * rank)
    grow = prices.scale * batch[SHRINK] + prices.worth * batch[GROW] if 0 < size < most else FAR
    for lane in range(BAND):
        out[node, COSTS, lane], out[node, SEATS, lane] = 0, size
        out[node, PRICES, lane] = (
            single(grow) - graph.ranked[SHRINK, unsigned(rank) + unsigned(lane)]
        )
    for lane in range(BAND):
        out[node + unsigned(1), COSTS, lane], out[node + unsigned(1), PRICES, lane] = 0, FAR
    bar_on_time = bar_late = -FOREVER
    for seat in range(int(size)):
        i, top = unsigned(graph.seats[k, unsigned(seat)]), seat == batch[TOP]
        due, late = _due(jobs, i, size), not _on_time(jobs, i, size, start)
        if top or due > (bar_late if late else bar_on_time):
            own = prices.worth * late + prices.scale * jobs[i, COST_SLOPE] * size
            _offer(graph.ranked, rank, jobs[i], seat, own, prices, out[2 * rank + top])
            if not top:
                due = due if jobs[i, MAX_SIZE] >= most else -FOREVER
                bar_on_time = FOREVER if late else max(bar_on_time, due)
                bar_late = max(bar_late, due) if late else bar_late
    out[node, PRICES, DOWN] = out[node + unsigned(1), PRICES, DOWN] = FAR
    for lane in range(BAND):
        target, at = unsigned(rank + lane), 2 * (BAND - 1 - lane)
        for top in range(2):
            graph.into[target, COSTS, unsigned(at + top)] = out[unsigned(node + top), COSTS, lane]
            graph.into[target, PRICES, unsigned(at + top)] = out[unsigned(node + top), PRICES, lane]


@inlined
def _offer(
    ranked: Array, rank: int, job: Array, seat: int, own: float, prices: Prices, arcs: Array
) -> None:
    fixed, slope, worth = single(job[COST]), single(job[COST_SLOPE]), single(prices.worth)
    end_by, first_by = single(job[END_BY]), single(job[FIRST_BY])
    first_slope, least, most = (
        single(job[FIRST_SLOPE]),
        single(job[MIN_SIZE]),
        single(job[MAX_SIZE]),
    )
    each, place = single(prices.scale) * slope, single(seat)
    for lane in range(BAND):
        at = unsigned(rank) + unsigned(lane)
        size, rest = ranked[SIZE, at], ranked[SECOND, at]
        due = min(end_by - slope * size, first_by - first_slope * size)
        on_time = (ranked[START, at] <= due) & (least <= size) & (size <= most)
        new = fixed + slope * size, each * size - single(own) + (single(0) if on_time else worth)
        old = arcs[COSTS, lane], arcs[PRICES, lane], arcs[SEATS, lane]
        better = new[1] + ranked[BEHIND, at] * (max(new[0], rest) - max(old[0], rest)) < old[1]
        arcs[COSTS, lane] = new[0] if better else old[0]
        arcs[PRICES, lane] = new[1] if better else old[1]
        arcs[SEATS, lane] = place if better else old[2]
