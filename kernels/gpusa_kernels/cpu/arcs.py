"""The improvement graph of a plan: an arc is one job's move to another batch, at a price.

A batch is two nodes, by who leaves it: its costliest job, so that it may get shorter, or any other.
Node `2 * rank + 1` is the first and `2 * rank` the second, where batches are ranked by cost. A free
seat moves as a job of no cost would. Start times stand still.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.cpu.jit import Array, allocating, inlined, internal, signed, unsigned
from gpusa_kernels.cpu.scoring import cost, due_by, on_time, on_time_in
from gpusa_kernels.cpu.vectors import Vector, loader, maximum, store, where
from gpusa_kernels.problem import COST, COST_SLOPE, FOREVER, MAX_SIZE

BAND, DOWN = 32, 14  # ranks that a job may go to, and how many of them are below its own
FAR = 1e15  # the price where there is no arc

# Columns of a table by batch, whose first six are also rows of a table by rank. BEHIND is the
# jobs that wait for the batch, and SHRINK and GROW the prices of one job fewer and of one more.
START, SIZE, LENGTH, SECOND, BEHIND, SHRINK, GROW, TOP, OFFERS, MET, TOTAL = range(11)
COSTS, PRICES, SEATS = range(3)  # of arcs: the job's cost there, the rest of the price, its seat

load = loader(BAND)


class Graph(NamedTuple):
    jobs: Array
    seats: Array  # [batch, max_batch + 1] jobs in rising order, then N
    offers: Array  # [batch, max_batch + 1] the seats of those that no cheaper one is as good as
    batches: Array  # [batch, column]
    order: Array  # [rank] batch
    ranked: Array  # [row, DOWN + rank] float32, with prices in units
    out: Array  # [node, 3 * BAND] float32: the best arc to each batch, from DOWN ranks below


class Prices(NamedTuple):
    scale: float  # units for each 1 of the total
    worth: float  # units for a met job


@allocating
def allocate(jobs: Array, count: int, max_batch: int) -> Graph:
    """For `count` batches."""
    return Graph(
        jobs,
        np.zeros((count, max_batch + 1), np.uint32),
        np.zeros((count, max_batch + 1), np.uint32),
        np.zeros((count, TOTAL + 1)),
        np.zeros(count, np.int64),
        np.zeros((SHRINK + 1, count + BAND), np.float32),
        np.zeros((2 * count, 3 * BAND), np.float32),
    )


@internal
def measure(jobs: Array, seats: Array, offers: Array, batch: Array) -> None:
    """Fill in a batch's `offers`, and its row of the table by batch from START, SIZE and BEHIND.
    GROW is left as the met jobs that one more would cost."""
    size, start, most = batch[SIZE], batch[START], len(seats) - 1
    length = second = slopes = total = 0.0
    top = met = kept = offered = 0
    bar_on_time = bar_late = -FOREVER
    for seat in range(unsigned(size)):
        i = seats[seat]
        own, due, hit = cost(jobs, i, size), due_by(jobs, i, size), on_time(jobs, i, size, start)
        top, second = signed(seat) if own > length else top, max(second, min(length, own))
        length, total, slopes = max(length, own), total + own, slopes + jobs[i, COST_SLOPE]
        offers[unsigned(offered)] = seat
        met, offered = met + hit, offered + (due > (bar_on_time if hit else bar_late))
        due = due if jobs[i, MAX_SIZE] >= most else -FOREVER
        bar_on_time = max(bar_on_time, due if hit else FOREVER)
        bar_late = max(bar_late, -FOREVER if hit else due)
    for seat in range(unsigned(size if size < most else 0)):
        kept += on_time(jobs, seats[seat], size + 1, start)
    batch[LENGTH], batch[SECOND], batch[TOP], batch[MET] = length, second, top, met
    batch[TOTAL], batch[GROW], batch[OFFERS] = total + size * start, met - kept, offered
    batch[SHRINK] = start + slopes + batch[BEHIND] * jobs[seats[top], COST_SLOPE] if size else 0.0


@inlined
def publish(graph: Graph, rank: int, prices: Prices) -> None:
    k, at = unsigned(graph.order[rank]), unsigned(DOWN + rank)
    for row in range(SHRINK + 1):
        graph.ranked[row, at] = graph.batches[k, row] * (prices.scale if row >= BEHIND else 1.0)


@internal
def link(graph: Graph, rank: int, prices: Prices) -> None:
    """Find the arcs that leave one batch."""
    k, first = unsigned(graph.order[rank]), unsigned(rank)
    batch, most = graph.batches[k], graph.seats.shape[1] - 1
    size, top = batch[SIZE], unsigned(batch[TOP])
    grow = prices.scale * batch[SHRINK] + prices.worth * batch[GROW] if 0 < size < most else FAR
    rest, behind = load(graph.ranked, SECOND, first), load(graph.ranked, BEHIND, first)
    costs, price = rest * 0, grow - load(graph.ranked, SHRINK, first)
    seats = costs + size
    for offer in range(unsigned(batch[OFFERS])):
        seat = graph.offers[k, offer]
        if seat != top:
            own, asked = _offer(graph, first, k, seat, prices)
            better = asked + behind * (maximum(own, rest) - maximum(costs, rest)) < price
            costs, price = where(better, own, costs), where(better, asked, price)
            seats = where(better, seat, seats)
    _keep(graph.out, 2 * rank, costs, price, seats)
    if size:
        costs, price = _offer(graph, first, k, top, prices)
    _keep(graph.out, 2 * rank + 1, costs, price, rest * 0 + top)


@inlined
def _offer(graph: Graph, first: int, k: int, seat: int, prices: Prices) -> tuple[Vector, Vector]:
    """(its cost, the rest of the price) of one job of batch `k`, in the batches of a band."""
    i, here = graph.seats[k, seat], graph.batches[k]
    job, size = graph.jobs[i], load(graph.ranked, SIZE, first)
    met = prices.worth * on_time(graph.jobs, i, here[SIZE], here[START])
    price = prices.scale * job[COST_SLOPE] * (size - here[SIZE]) + met
    price = where(
        on_time_in(job, size, load(graph.ranked, START, first)), price - prices.worth, price
    )
    return job[COST] + job[COST_SLOPE] * size, price


@inlined
def _keep(out: Array, node: int, costs: Vector, price: Vector, seats: Vector) -> None:
    store(out, unsigned(node), BAND * COSTS, costs)
    store(out, unsigned(node), BAND * PRICES, price)
    store(out, unsigned(node), BAND * SEATS, seats)
    out[unsigned(node), BAND * PRICES + DOWN] = FAR
