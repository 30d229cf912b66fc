"""`gpusa_kernels.pairs`, in rounds that the threads of a crew share."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from gpusa_kernels import moves
from gpusa_kernels.cpu import crews
from gpusa_kernels.cpu.jit import (
    Array,
    compiled,
    inlined,
    internal,
    mix,
    monotonic,
    signed,
    unsigned,
)
from gpusa_kernels.cpu.pair import Batches, Pool, Prices, repartition
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.cpu.shadows import shadow_of, worth_at_risk
from gpusa_kernels.moves import LEVELS, MET_LEVELS
from gpusa_kernels.problem import (
    BASE_MET,
    BASE_TOTAL,
    COUNT,
    FOREVER,
    JOB_COLUMNS,
    MAX_BATCH,
    PRICE,
    TINY,
    Sweep,
)

HOT, QUANTUM, COOLING = range(3)  # places in a crew's notice, which holds for the open round


class Crew(NamedTuple):
    """The threads of one chain, as one of them sees it."""

    board: Array
    notice: Array
    parts: int  # of a round
    place: int  # 0 for the leader


class Chain(NamedTuple):
    batches: Batches
    pool: Pool  # each thread has its own
    jobs: Array
    terms: Array
    weight: float


@register_jitable
def workspace(count: int, batches: int) -> tuple[Array, Array, Array]:
    """What the threads of each of `count` crews share."""
    times, places = np.empty((count, 4, batches + 2)), np.empty((count, 2, batches + 1), np.uint32)
    return times, places, np.zeros((count, *crews.BOARD), np.int64)


@compiled
def repartition_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    shadow: bool,
    seats: Array,
    scores: Array,
    heat: Array,
    fields: tuple[int, float, float, float, int],
    shared: tuple[Array, Array, Array],
) -> int:
    """Run this lane's share of the chains in place, one after another. Returns the rounds made.

    A lane past the number of chains helps with one. `shared` is a `workspace` for each of the rest.
    With `shadow`, time has its shadow price.
    """
    rounds, deadline, begin, end, seed = fields
    count, width = seats.shape[2:]
    place, own = divmod(lane, heat.size)
    times, places, size = shared[0][own], shared[1][own], (lanes - 1 - own) // heat.size + 1
    crew = Crew(shared[2][own], times[3], size * crews.PARTS_EACH if size > 1 else 1, place)
    owner = np.zeros(jobs.shape[1] + count, np.uint32)
    pooled, levels = (
        np.empty((2, 2 * width), np.uint32),
        np.empty((3, 2 * width + LEVELS), np.int32),
    )
    pool = Pool(pooled[0], pooled[1], np.empty((JOB_COLUMNS, 2 * width)), levels, levels[2])
    done = 0
    for row in range(own, heat.size, lanes):
        p, c = divmod(row, heat.shape[1])
        now, left = monotonic(), (heat.size - 1 - row) // lanes + 1
        until = now + (deadline - now) / left if deadline else 0.0
        sweep = Sweep(rounds, until, begin, end, int(mix(seed + row * moves.ROW_STRIDE)))
        batches = Batches(seats[p, c], places[0], times[0], times[1], times[2], places[1], owner)
        chain = Chain(batches, pool, jobs[p], terms[p], weight)
        if place:
            _help(crew, chain, sweep.seed)
        else:
            done += _lead(crew, chain, shadow, heat[p, c], sweep, scores[p, c])
    return done


@internal
def _lead(crew: Crew, chain: Chain, shadow: bool, heat: float, sweep: Sweep, score: Array) -> int:
    batches, _, jobs, terms, weight = chain
    began, done, before = monotonic(), 0, crews.load(crew.board, crews.FINISHED, 0)
    for k in range(len(batches.seats)):
        _measure(batches, jobs, k)
    _score(batches, jobs, terms, score)
    met, total = score[0], max(score[1], TINY)
    crew.notice[QUANTUM] = max(weight, 1.0) * total / max(met, 0.5) / MET_LEVELS
    crew.notice[HOT] = moves.HOT * total / max(met, moves.LEAST_MET * terms[COUNT], TINY)
    at_risk = worth_at_risk(
        shadow * weight * total / max(met, 0.5), terms[COUNT], len(batches.seats)
    )
    while terms[COUNT] > 1:
        if sweep.deadline:
            now = monotonic()
            if now + (now - began) / max(done, 1) >= sweep.deadline:
                break
            progress = (now - began) / (sweep.deadline - began)
        elif done < sweep.steps:
            progress = done / sweep.steps
        else:
            break
        price = 0.0
        for k in range(len(batches.seats) - 1 if at_risk else -1, -1, -1):
            batches.behind[k] += price
            size = float(batches.size[k])
            price += shadow_of(jobs, batches.seats[k], size, batches.start[k], at_risk)
        crew.notice[COOLING] = heat * (sweep.begin + (sweep.end - sweep.begin) * progress)
        _order(batches, len(jobs), (signed(mix(mix(sweep.seed + done))) & 255) < moves.BY_TIME)
        done += 1
        crews.raise_to(crew.board, crews.OPEN, done)
        _take_part(crew, chain, sweep.seed, done)
        crews.await_count(crew.board, crews.FINISHED, before + done * crew.parts, FOREVER)
        _lay_out(batches, terms)
    crews.raise_to(crew.board, crews.OPEN, crews.OVER)
    _score(batches, jobs, terms, score)
    return done


@inlined
def _help(crew: Crew, chain: Chain, seed: int) -> None:
    turn = 0
    while turn < crews.OVER:
        turn = crews.await_count(crew.board, crews.OPEN, turn + 1, crews.PATIENCE_SECONDS)
        if turn < crews.OVER:
            _take_part(crew, chain, seed, turn)


@internal
def _take_part(crew: Crew, chain: Chain, seed: int, turn: int) -> None:
    """Deal those pairs of round `turn`, counted from 1, that no other thread has claimed."""
    batches, pool, jobs, terms, weight = chain
    count, counter = len(batches.seats), mix(seed + turn - 1)
    word = signed(mix(counter))
    reach = 1 << (word >> 8 & 3)
    distance = (reach + (word >> 10 & reach - 1) - 1) % max(count // 2, 1) + 1
    offset, parts = (word >> 16) % (2 * distance), crew.parts
    for k in range(parts):
        part = (crew.place * crews.PARTS_EACH + k) % parts
        if parts > 1 and crews.raise_to(crew.board, crews.CLAIMED + part, turn) >= turn:
            continue
        cooling = crew.notice[COOLING]
        softness = moves.SOFTNESS * cooling, moves.SIZE_SOFTNESS * cooling
        heat, levels = crew.notice[HOT] * cooling, MET_LEVELS * min(weight, 1.0)
        prices = Prices(heat, crew.notice[QUANTUM], levels, *softness)
        low, high = (count - distance) * part // parts, (count - distance) * (part + 1) // parts
        for first in range(low - (low + offset) % (2 * distance), high, 2 * distance):
            for at in range(max(first, low), min(first + distance, high)):
                pair = signed(batches.order[at]), signed(batches.order[at + distance])
                repartition(batches, pool, jobs, pair, int(terms[MAX_BATCH]), prices, counter)
        crews.add(crew.board, crews.FINISHED, 1)


@inlined
def _measure(batches: Batches, jobs: Array, k: int) -> None:
    size, length = 0, 0.0
    for i in batches.seats[k]:
        size += i < len(jobs)
    for seat in range(size):
        length = max(length, cost(jobs, signed(batches.seats[k, seat]), float(size)))
    batches.size[k], batches.length[k] = size, length


@inlined
def _lay_out(batches: Batches, terms: Array) -> float:
    """Returns the end of the last batch."""
    now, behind = 0.0, terms[COUNT] + terms[PRICE]
    for k in range(unsigned(len(batches.seats))):
        behind -= batches.size[k]
        batches.start[k], batches.behind[k], now = now, behind, now + batches.length[k]
    return now


@internal
def _score(batches: Batches, jobs: Array, terms: Array, score: Array) -> None:
    met, total = terms[BASE_MET], terms[BASE_TOTAL] + terms[PRICE] * _lay_out(batches, terms)
    for k in range(len(batches.seats)):
        start, size = batches.start[k], float(batches.size[k])
        for seat in range(batches.size[k]):
            i = signed(batches.seats[k, seat])
            met, total = met + (start <= latest(jobs, i, size)), total + start + cost(jobs, i, size)
    score[0], score[1] = met, total


@inlined
def _order(batches: Batches, sentinel: int, by_time: bool) -> None:
    for k in range(unsigned(len(batches.seats))):
        size = signed(batches.size[k])
        costliest = signed(batches.seats[k, size - 1]) if size else sentinel + signed(k)
        batches.owner[unsigned(signed(k) if by_time else costliest)] = k + 1
    found = 0
    for key in range(unsigned(len(batches.owner))):
        owner, batches.owner[key] = batches.owner[key], 0
        batches.order[unsigned(found)] = owner - 1
        found += owner > 0
