"""Cyclic exchanges: each of several batches hands one job to the next.

Where batches are full, a job can reach a better one only if a whole chain of others makes way.
Moves and pairs find such a chain by a random walk. Here it is a negative cycle in the graph of
`arcs`, which Bellman-Ford finds directly.
"""

from functools import cache
from typing import NamedTuple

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
    SHRINK,
    SIZE,
    START,
    TOP,
    TOTAL,
    Graph,
    Prices,
    load,
)
from gpusa_kernels.cpu.jit import (
    Array,
    compiled,
    inlined,
    internal,
    monotonic,
    signed,
    unsigned,
)
from gpusa_kernels.cpu.scoring import energy
from gpusa_kernels.cpu.sequencing import EXACT, resequence
from gpusa_kernels.cpu.shadows import shadow_of, worth_at_risk
from gpusa_kernels.cpu.vectors import maximum, store, where
from gpusa_kernels.moves import LEAST_MET
from gpusa_kernels.problem import (
    BASE_MET,
    BASE_TOTAL,
    COST_SLOPE,
    COUNT,
    FOREVER,
    JOB_COLUMNS,
    MAX_BATCH,
    PRICE,
    TERM_COLUMNS,
    TINY,
)

FINENESS = 16  # units in the worth of one met job, for each batch of the plan
# A label falls by at least so many units in the first pass, and by this share as much in each next.
# Large gains go first, since a small one spends the slack that they need.
FIRST_GAIN, DECAY = 8.0, 0.7
SWEEPS = 8  # of Bellman-Ford in a pass, after which start times are taken again
CLOCK_EVERY = 32  # batches
MOST_PASSES = 64  # by then little is left to find
SEEN, PATH, MOVED = range(3)  # rows of a table by node

_count = caller(numba.int64)


class Tree(NamedTuple):
    labels: Array  # [node % 2, DOWN + rank] float32
    parents: Array  # the same, in int32; -1 for none
    nodes: Array  # [row, node]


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
    Batches are carried before each pass, and after the last. Returns the passes made."""
    count, most, batches = int(terms[COUNT]), int(terms[MAX_BATCH]), 0
    trial, ranks = np.zeros(len(plan), np.int32), np.zeros(len(plan), np.int64)
    for i in range(count):
        trial[i], batches = plan[i], max(batches, plan[i] + 1)
    graph = arcs.allocate(jobs, batches, most)
    labels, nodes = np.zeros((2, batches + BAND), np.float32), np.zeros((3, 2 * batches), np.int64)
    tree = Tree(labels, np.zeros(labels.shape, np.int32), nodes)
    lowest, least, found, done = FOREVER, FIRST_GAIN, 1, 0
    while count:
        began = monotonic()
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
        _add_shadows(graph, worth_at_risk(weight * total / max(met, 1.0), terms[COUNT], batches))
        _rank(graph, ranks)
        for rank in range(batches):
            arcs.publish(graph, rank, prices)
        for rank in range(batches):
            if _is_late(rank, until):
                return done
            arcs.link(graph, rank, prices)
        found = _search(graph, tree, prices, least, until)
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
        arcs.measure(graph.jobs, seats[k], graph.offers[k], table[k])
        now, met, total = now + table[k, LENGTH], met + table[k, MET], total + table[k, TOTAL]
    return met, total + terms[PRICE] * now


@inlined
def _add_shadows(graph: Graph, at_risk: float) -> None:
    price, table, seats = 0.0, graph.batches, graph.seats
    for k in range(len(table) - 1 if at_risk else -1, -1, -1):
        if table[k, SIZE]:
            table[k, SHRINK] += price * graph.jobs[seats[k, unsigned(table[k, TOP])], COST_SLOPE]
        table[k, BEHIND] += price
        price += shadow_of(graph.jobs, seats[k], table[k, SIZE], table[k, START], at_risk)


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
def _search(graph: Graph, tree: Tree, prices: Prices, least: float, until: float) -> int:
    """Lower labels by at least `least`, and make each exchange that the parents close. A cycle is
    looked for before its labels are passed on, since they would crowd out all others."""
    count, found, stamp = len(graph.order), 0, 0
    for top in range(2):
        for at in range(count + BAND):
            tree.labels[top, at], tree.parents[top, at] = 0, -1
    for node in range(2 * count):
        tree.nodes[SEEN, node] = 0
    for _ in range(SWEEPS):
        for rank in range(count - 1, -1, -1):
            if _is_late(rank, until):
                return found
            before = stamp
            for node in range(2 * rank, 2 * rank + 2):
                stamp += 1
                at = _closing(tree, node, before, stamp)
                if at >= 0:
                    found += _cancel(graph, tree, at, prices, least)
            _relax(graph, tree, unsigned(rank), least)
    return found


@inlined
def _relax(graph: Graph, tree: Tree, rank: int, least: float) -> None:
    """The arcs that leave the two nodes of a batch."""
    length, behind = load(graph.ranked, LENGTH, rank), load(graph.ranked, BEHIND, rank)
    sources = tree.labels[0, DOWN + rank], tree.labels[1, DOWN + rank]
    for top in range(2):
        labels, parents = load(tree.labels, top, rank), load(tree.parents, top, rank)
        rest = load(graph.ranked, LENGTH + top, rank)
        for source in range(2):
            node = 2 * rank + source
            growth = maximum(load(graph.out, node, BAND * COSTS), rest) - length
            offered = load(graph.out, node, BAND * PRICES) + behind * growth + sources[source]
            lower = offered + least <= labels
            labels, parents = where(lower, offered, labels), where(lower, node, parents)
        store(tree.labels, top, rank, labels)
        store(tree.parents, top, rank, parents)


@inlined
def _parent(tree: Tree, node: int) -> int:
    return signed(tree.parents[unsigned(node & 1), unsigned(DOWN + (node >> 1))])


@inlined
def _closing(tree: Tree, node: int, before: int, stamp: int) -> int:
    """A node of the cycle that the parents of `node` lead into, or -1. Nodes with a stamp since
    `before` have been followed already."""
    while node >= 0 and tree.nodes[SEEN, unsigned(node)] <= before:
        tree.nodes[SEEN, unsigned(node)], node = stamp, _parent(tree, node)
    return node if node >= 0 and tree.nodes[SEEN, unsigned(node)] == stamp else -1


@internal
def _cancel(graph: Graph, tree: Tree, first: int, prices: Prices, least: float) -> bool:
    """Break the cycle of parents through `first`, and make its moves if they still gain."""
    steps, node, price, nodes = 0, first, 0.0, tree.nodes
    while _parent(tree, node) >= 0:
        parent = _parent(tree, node)
        tree.parents[node & 1, DOWN + node // 2] = -1
        arc, batch = graph.out[parent], graph.batches[graph.order[node // 2]]
        lane = DOWN + node // 2 - parent // 2
        growth = max(arc[BAND * COSTS + lane], batch[LENGTH + node % 2]) - batch[LENGTH]
        price += arc[BAND * PRICES + lane] + prices.scale * batch[BEHIND] * growth
        if not price < arcs.FAR / 2:
            return False
        nodes[PATH, steps] = node // 2
        nodes[MOVED, steps] = graph.seats[graph.order[parent // 2], int(arc[BAND * SEATS + lane])]
        node, steps = parent, steps + 1
    if price > -least / 2:
        return False
    for step in range(steps):
        k, out = graph.order[nodes[PATH, step]], nodes[MOVED, (step + steps - 1) % steps]
        _trade(graph.seats[k], graph.batches[k], out, nodes[MOVED, step], len(graph.jobs))
    for step in range(steps):
        k = graph.order[nodes[PATH, step]]
        arcs.measure(graph.jobs, graph.seats[k], graph.offers[k], graph.batches[k])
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
