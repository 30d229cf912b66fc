"""Cyclic exchanges: each of several batches hands one job to the next.

Where batches are full, a job can reach a better one only if a whole chain of others makes way.
Moves and pairs find such a chain by a random walk. Here it is a negative cycle in the graph of
`arcs`, which Bellman-Ford finds directly.
"""

from functools import cache

import numba
import numpy as np

from gpusa_kernels.cpu import arcs
from gpusa_kernels.cpu.addresses import address_of, caller
from gpusa_kernels.cpu.arcs import (
    BAND,
    BEHIND,
    COSTS,
    DOWN,
    LENGTH,
    MET,
    PRICES,
    SEATS,
    SECOND,
    SIZE,
    START,
    TOTAL,
    UP,
    Graph,
    Prices,
)
from gpusa_kernels.cpu.jit import (
    Array,
    compiled,
    inlined,
    internal,
    monotonic,
    narrow,
    single,
    unsigned,
)
from gpusa_kernels.cpu.scoring import energy
from gpusa_kernels.cpu.sequencing import EXACT, resequence
from gpusa_kernels.moves import LEAST_MET
from gpusa_kernels.problem import (
    BASE_MET,
    BASE_TOTAL,
    COUNT,
    FOREVER,
    JOB_COLUMNS,
    MAX_BATCH,
    PRICE,
    TERM_COLUMNS,
    TINY,
)

LIMIT = 2.0**23  # on a label, which shares an int32 with the lane that it came by
FINENESS = 16  # units in the worth of one met job, for each batch of the plan
# A label falls by at least so many units in the first pass, and by this share as much in each next.
# Large gains go first, since a small one spends the slack that they need.
FIRST_GAIN, DECAY = 8.0, 0.7
SWEEPS = 8  # of Bellman-Ford in a pass, after which start times are taken again
LONGEST = 24  # parents that are followed in search of a cycle, which keeps a sweep linear
CLOCK_EVERY = 32  # batches
MOST_PASSES = 64  # by then little is left to find
PARENT, SEEN, PATH, MOVED = range(4)  # rows of a table by node

_count = caller(numba.int64)


@cache
def resequencing() -> int:
    """The address that `exchange` takes."""
    jobs, terms, plan = np.ones((1, JOB_COLUMNS)), np.ones(TERM_COLUMNS), np.ones(1, np.int32)
    return address_of(resequence, jobs, terms, 1.0, plan, EXACT)


@compiled
def exchange(
    jobs: Array,
    terms: Array,
    weight: float,
    plan: Array,
    passes: int,
    deadline: float,
    at_resequence: int,
) -> int:
    """Improve one `plan` [N] in place, in at most `passes`, and by `deadline` unless that is 0.
    Every second pass begins by carrying batches. Returns the passes made."""
    count, most, batches = int(terms[COUNT]), int(terms[MAX_BATCH]), 0
    trial, ranks = np.zeros(len(plan), np.int32), np.zeros(len(plan), np.int64)
    for i in range(count):
        trial[i], batches = plan[i], max(batches, plan[i] + 1)
    graph = arcs.allocate(jobs, batches, most)
    labels, nodes = np.zeros(2 * (batches + BAND), np.float32), np.zeros((4, 2 * batches), np.int64)
    lowest, least, found, done = FOREVER, FIRST_GAIN, 1, 0
    while count:
        began = monotonic()
        if done % 2 == 0:
            found += _count(at_resequence, (jobs, terms, weight, trial, EXACT))
        met, total = _lay_out(graph, terms, trial)
        if energy(met, total, weight) < lowest:
            lowest = energy(met, total, weight)
            for i in range(count):
                plan[i] = trial[i]
        now = monotonic()
        until = deadline - (now - began) if deadline else FOREVER
        if done == passes or not (found or least > 1) or now + (now - began) > until:
            break
        one_met = max(weight, 1.0) * max(total, TINY) / max(met, LEAST_MET * count)
        scale = FINENESS * batches / one_met
        prices = Prices(scale, scale * weight * total / max(met, 1.0))
        _rank(graph, ranks)
        for rank in range(batches):
            arcs.publish(graph, rank, prices)
        for rank in range(batches):
            if _is_late(rank, until):
                return done
            arcs.link(graph, rank, prices)
        found = _search(graph, labels, nodes, prices, least, until)
        _store(graph, trial)
        least, done = max(least * DECAY, 1.0), done + 1
    return done


@inlined
def _is_late(rank: int, until: float) -> bool:
    return rank % CLOCK_EVERY == CLOCK_EVERY - 1 and monotonic() > until


@inlined
def _lay_out(graph: Graph, terms: Array, plan: Array) -> tuple[float, float]:
    """Seat the jobs of `plan`. Returns its (met, total)."""
    table, seats = graph.batches, graph.seats
    for k in range(len(table)):
        graph.order[k] = 0
    for i in range(int(terms[COUNT])):
        k = unsigned(plan[i])
        seats[k, unsigned(graph.order[k])] = i
        graph.order[k] += 1
    now, behind, met, total = 0.0, terms[COUNT] + terms[PRICE], terms[BASE_MET], terms[BASE_TOTAL]
    for k in range(len(table)):
        seats[k, graph.order[k]], behind = len(plan), behind - graph.order[k]
        table[k, START], table[k, SIZE], table[k, BEHIND] = now, graph.order[k], behind
        arcs.measure(graph.jobs, seats[k], table[k])
        now, met, total = now + table[k, LENGTH], met + table[k, MET], total + table[k, TOTAL]
    return met, total + terms[PRICE] * now


@inlined
def _rank(graph: Graph, owner: Array) -> None:
    """By last job. `owner` [N] is zeros, before and after."""
    ranked = 0
    for k in range(len(graph.order)):
        size = int(graph.batches[k, SIZE])
        if size:
            owner[graph.seats[k, size - 1]] = k + 1
        else:
            graph.order[ranked], ranked = k, ranked + 1
    for i in range(len(owner)):
        if owner[i]:
            graph.order[ranked], owner[i], ranked = owner[i] - 1, 0, ranked + 1


@inlined
def _store(graph: Graph, plan: Array) -> None:
    number = 0
    for k in range(len(graph.order)):
        size = int(graph.batches[k, SIZE])
        for seat in range(size):
            plan[unsigned(graph.seats[k, seat])] = number
        number += size > 0


@internal
def _search(
    graph: Graph, labels: Array, nodes: Array, prices: Prices, least: float, until: float
) -> int:
    """Lower labels by at least `least`, and make each exchange that the parents close."""
    count, found, stamp = len(graph.order), 0, 0
    for node in range(2 * count):
        labels[2 * UP + node], nodes[PARENT, node], nodes[SEEN, node] = 0, -1, 0
    for _ in range(SWEEPS):
        before = stamp
        for rank in range(count - 1, -1, -1):
            if _is_late(rank, until):
                return found
            keys = _best_arcs(graph, labels, rank)
            for top in range(2):
                node, key = 2 * rank + top, keys[1] if top else keys[0]
                if (key >> 6) + least <= labels[unsigned(2 * UP + node)]:
                    labels[unsigned(2 * UP + node)] = key >> 6
                    nodes[PARENT, unsigned(node)] = 2 * (rank - UP) + (key & 63)
                    stamp += 1
                    at = _closing(nodes, node, stamp)
                    if at >= 0 and _cancel(graph, nodes, at, prices, least):
                        found += 1
                        break
        if stamp == before:
            break
    return found


@inlined
def _closing(nodes: Array, node: int, stamp: int) -> int:
    """A node of the cycle that the parents of `node` lead into, or -1."""
    for _ in range(LONGEST):
        if node < 0 or nodes[SEEN, unsigned(node)] == stamp:
            return node
        nodes[SEEN, unsigned(node)], node = stamp, nodes[PARENT, unsigned(node)]
    return -1


@inlined
def _best_arcs(graph: Graph, labels: Array, rank: int) -> tuple[int, int]:
    """Into the two nodes of a batch, each as 64 times the label that it offers, plus its lane."""
    at, ranked = unsigned(DOWN + rank), graph.ranked
    length, second, behind = ranked[LENGTH, at], ranked[SECOND, at], ranked[BEHIND, at]
    limit, plain, top = single(LIMIT), narrow(1 << 30), narrow(1 << 30)
    for lane in range(2 * BAND):
        own = graph.into[at, COSTS, lane]
        label = labels[unsigned(2 * rank) + unsigned(lane)] + graph.into[at, PRICES, lane]
        stays = min(max(label + behind * (max(own, length) - length), -limit), limit)
        leaves = min(max(label + behind * (max(own, second) - length), -limit), limit)
        plain = min(plain, narrow(narrow(stays) << 6 | lane))
        top = min(top, narrow(narrow(leaves) << 6 | lane))
    return plain, top


@internal
def _cancel(graph: Graph, nodes: Array, first: int, prices: Prices, least: float) -> bool:
    """Break the cycle of parents through `first`, and make its moves if they still gain."""
    steps, node, price = 0, first, 0.0
    while nodes[PARENT, node] >= 0:
        parent = nodes[PARENT, node]
        arc, batch = graph.out[parent, :, DOWN + node // 2 - parent // 2], graph.order[node // 2]
        length, behind = graph.batches[batch, LENGTH], graph.batches[batch, BEHIND]
        growth = max(arc[COSTS], graph.batches[batch, LENGTH + node % 2]) - length
        price += arc[PRICES] + prices.scale * behind * growth
        if price > arcs.FAR / 2:
            nodes[PARENT, node] = -1
            return False
        nodes[PATH, steps] = node // 2
        nodes[MOVED, steps] = graph.seats[graph.order[parent // 2], int(arc[SEATS])]
        nodes[PARENT, node], node, steps = -1, parent, steps + 1
    if price > -least / 2:
        return False
    for step in range(steps):
        k, out = graph.order[nodes[PATH, step]], nodes[MOVED, (step + steps - 1) % steps]
        _trade(graph.seats[k], graph.batches[k], out, nodes[MOVED, step], len(graph.jobs))
    for step in range(steps):
        k = graph.order[nodes[PATH, step]]
        arcs.measure(graph.jobs, graph.seats[k], graph.batches[k])
        arcs.publish(graph, nodes[PATH, step], prices)
    for step in range(steps):
        arcs.link(graph, nodes[PATH, step], prices)
    return True


@inlined
def _trade(seats: Array, batch: Array, out: int, new: int, none: int) -> None:
    at, size = 0, int(batch[SIZE])
    while seats[unsigned(at)] != out:
        at += 1
    while at < size and seats[unsigned(at + 1)] < new:
        seats[unsigned(at)], at = seats[unsigned(at + 1)], at + 1
    while at and seats[unsigned(at - 1)] > new:
        seats[unsigned(at)], at = seats[unsigned(at - 1)], at - 1
    size += (new < none) - (out < none)
    seats[at], seats[size], batch[SIZE] = new, none, size
