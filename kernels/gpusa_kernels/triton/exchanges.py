"""`gpusa_kernels.exchanges`, fused: a crew runs one plan for many rounds, a group in each part.

A group's batches lie along the first axis of a tile. Along the second lie their seats, or the
batches that they look to.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton import crews, surveys
from gpusa_kernels.triton.jobs import mix, on_time
from gpusa_kernels.triton.surveys import BEHIND, LENGTH, ORDER, SIZE, START, count_of, record


class Block(NamedTuple):
    seats: int
    warps: int
    resident: int  # programs that a multiprocessor's registers hold
    surveyed: int = 2000  # as for pairs

    def parts(self, batches: int) -> int:
        return -(-(batches - 1) // moves.GROUP) + 1 if batches > moves.GROUP else 1


BLOCKS = Block(32, 4, 3), Block(128, 8, 1)

_BOARD, _STATE_ROWS = tl.constexpr(crews.BOARD), tl.constexpr(surveys.STATE_ROWS)
_JOB_COLUMNS, _TERM_COLUMNS = tl.constexpr(problem.JOB_COLUMNS), tl.constexpr(problem.TERM_COLUMNS)
_GROUP, _CARRYING, _SWEEPS = map(tl.constexpr, (moves.GROUP, moves.CARRYING, moves.SWEEPS))
_UNITS, _LEAST_GAIN, _NO_ARC = map(tl.constexpr, (moves.UNITS, moves.LEAST_GAIN, moves.NO_ARC))
_ROW_STRIDE, _COSTLIEST_ONLY = tl.constexpr(moves.ROW_STRIDE), tl.constexpr(moves.COSTLIEST_ONLY)
_HOT, _MET_LEVELS, _TINY = map(tl.constexpr, (moves.HOT, moves.MET_LEVELS, problem.TINY))
_LANE_BITS = tl.constexpr(moves.GROUP.bit_length() - 1)
_SEAT_BITS, _SEAT_MASK = tl.constexpr(8), tl.constexpr(255)
_NO_CARRY = tl.constexpr(moves.NO_ARC + 1)


@triton.jit
def _whole(price: tl.tensor) -> tl.tensor:
    return tl.ceil(tl.minimum(tl.maximum(price, -_NO_ARC), _NO_ARC)).to(tl.int32)


@triton.jit
def _batches(state: tl.tensor, count: tl.tensor, k: tl.tensor) -> tl.tuple:
    """(size, length, start, jobs behind), in the shape of k."""
    return (
        tl.load(state + SIZE * count + k, k < count, 0.0),
        tl.load(state + LENGTH * count + k, k < count, 0.0),
        tl.load(state + START * count + k, k < count, 0.0),
        tl.load(state + BEHIND * count + k, k < count, 0.0),
    )


@triton.jit
def _one(column: tl.tensor, place: tl.tensor) -> tl.tensor:
    """`column[place]`, of a group."""
    return tl.sum(tl.where(tl.arange(0, _GROUP)[:, None] == place, column, 0), 0, keep_dims=True)


@triton.jit
def _arcs(
    state: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    job: tl.tuple,
    costliest_only: tl.tensor,
    max_batch: tl.tensor,
    prices: tl.tuple,
) -> tl.tensor:
    """[from, to]: the price of each arc, and in the low bits the seat that moves."""
    size, _, start, behind = _batches(state, count, k)
    seat, place = tl.arange(0, job[0].shape[1])[None, :], tl.arange(0, _GROUP)[None, :]
    last = seat == size - 1
    rest = tl.max(tl.where(costliest_only & last, 0.0, job[0] + job[1] * size), 1, keep_dims=True)
    each = start + tl.sum(job[1] * tl.where(last, 1 + behind, 1.0), 1, keep_dims=True)
    crowded = tl.sum(_lost(job, start, size, start, size + 1), 1, keep_dims=True)
    offered, free = (
        tl.where(costliest_only, last, seat < size),
        ~costliest_only & (size < max_batch),
    )

    arcs = tl.zeros((_GROUP, _GROUP), tl.int32)
    for to in range(_GROUP):
        other, least = _one(k, to), _one(rest, to)
        there = _batches(state, count, other)
        growth = tl.maximum(job[0] + job[1] * there[0], least) - there[1]
        price = prices[0] * (job[1] * (there[0] - size) + there[3] * growth)
        price += prices[1] * _lost(job, start, size, there[2], there[0])
        best = tl.min(_arc(price, offered, seat), 1, keep_dims=True)
        price = prices[0] * (there[3] * (least - there[1]) + (each - _one(each, to)))
        best = tl.minimum(best, _arc(price + prices[1] * crowded, free, size.to(tl.int32)))
        linked = (size > 0) & (there[0] > 0) & (k != other)
        arcs = tl.where(place == to, tl.where(linked, best, _NO_ARC << _SEAT_BITS), arcs)
    return arcs


@triton.jit
def _arc(price: tl.tensor, offered: tl.tensor, seat: tl.tensor) -> tl.tensor:
    return (tl.where(offered, _whole(price), _NO_ARC) << _SEAT_BITS) + seat


@triton.jit
def _lost(
    job: tl.tuple, start: tl.tensor, size: tl.tensor, new_start: tl.tensor, new_size: tl.tensor
) -> tl.tensor:
    met = on_time(job, start, size).to(size.dtype)
    return met - on_time(job, new_start, new_size).to(size.dtype)


@triton.jit
def _cycles(price: tl.tensor) -> tl.tuple:
    """(the batch that each gets a job from, whether it is on a cycle)."""
    own = tl.arange(0, _GROUP)
    label, parent = own * 0, own
    for _ in range(_SWEEPS):
        offers = tl.where(price < _NO_ARC, label[:, None] + price, 0)
        offer = tl.min((offers << _LANE_BITS) + own[:, None], 0)
        falls = (offer >> _LANE_BITS) + _LEAST_GAIN <= label
        label = tl.where(falls, offer >> _LANE_BITS, label)
        parent = tl.where(falls, offer & _GROUP - 1, parent)
    ancestor = parent
    for _ in range(_LANE_BITS):
        ancestor = tl.sum(tl.where(own[:, None] == ancestor[None, :], ancestor[:, None], 0), 0)
    reached = tl.max((ancestor[:, None] == own[None, :]).to(tl.int32), 0) > 0
    return parent, reached & (parent != own)


@triton.jit
def _trade(
    seats: tl.tensor, shape: tl.tuple, k: tl.tensor, arcs: tl.tensor, block: tl.constexpr
) -> None:
    """Make the exchanges that the arcs offer, and keep each batch's jobs in order."""
    none, _, width = shape
    parent, trades = _cycles(arcs >> _SEAT_BITS)
    used = (tl.arange(0, _GROUP)[:, None] == parent[None, :]) & trades[None, :]
    moving = tl.where(used, arcs & _SEAT_MASK, 0)
    new = tl.load(seats + tl.sum(tl.where(used, k * width + moving, 0), 0), trades, none)[:, None]
    row, seat = seats + k * width, tl.arange(0, block)[None, :]
    out = tl.sum(moving, 1, keep_dims=True)
    stays = trades[:, None] & (seat < width) & (seat != out)
    old = tl.load(row + seat, stays, none)
    tl.debug_barrier()
    tl.store(row + seat - (seat > out).to(tl.int32) + (old >= new).to(tl.int32), old, stays)
    tl.store(row + count_of(old < new), new, trades[:, None])


@triton.jit
def _carries(
    state: tl.tensor, count: tl.tensor, k: tl.tensor, job: tl.tuple, prices: tl.tuple
) -> tl.tensor:
    """[batch, place]: the price of carrying it there."""
    size, length, start, _ = _batches(state, count, k)
    own, place = tl.arange(0, _GROUP)[:, None], tl.arange(0, _GROUP)[None, :]
    passed = tl.zeros((_GROUP, _GROUP), tl.int32)  # what a batch pays when another passes it
    carried = passed
    for to in range(_GROUP):
        other = _one(k, to)
        there, way = _batches(state, count, other), tl.where(own < to, 1.0, -1.0)
        lost = tl.sum(_lost(job, start, size, start + way * there[1], size), 1, keep_dims=True)
        price = prices[0] * way * (size * there[1] - there[0] * length) + prices[1] * lost
        passed = tl.where(place == to, _whole(price), passed)
        new_start = there[2] + tl.where(own < to, there[1] - length, 0.0)
        price = prices[1] * tl.sum(_lost(job, start, size, new_start, size), 1, keep_dims=True)
        real = (k < count) & (other < count) & (own != to)
        carried = tl.where(place == to, tl.where(real, _whole(price), _NO_CARRY), carried)
    passed = tl.trans(passed)
    forward, back = tl.where(place > own, passed, 0), tl.where(place < own, passed, 0)
    price = tl.cumsum(forward - back, 1) + back + tl.sum(back, 1, keep_dims=True) + carried
    return tl.where(carried < _NO_CARRY, price, 0)


@triton.jit
def _carry(
    seats: tl.tensor, shape: tl.tuple, k: tl.tensor, price: tl.tensor, block: tl.constexpr
) -> None:
    """Make each batch's best carry, if no better one overlaps it."""
    width, place, seat = shape[2], tl.arange(0, _GROUP), tl.arange(0, block)[None, :]
    best = tl.min((price << _LANE_BITS) + place[None, :], 1)
    step, key = (best & _GROUP - 1) - place, (best >> _LANE_BITS << _LANE_BITS) + place
    low, high = place + tl.minimum(step, 0), place + tl.maximum(step, 0)
    overlap = (low[None, :] <= high[:, None]) & (low[:, None] <= high[None, :])
    made = (key < 0) & (tl.min(tl.where(overlap, key[None, :], 0), 1) == key)
    within = (low[:, None] <= place[None, :]) & (place[None, :] <= high[:, None])
    way = tl.where(step > 0, 1, -1)[:, None]
    shifts = tl.where(place[:, None] == place[None, :], step[:, None], -way)
    shift = tl.sum(tl.where(made[:, None] & within, shifts, 0), 0)[:, None]
    row, moving = seats + k * width + seat, (shift != 0) & (seat < width)
    old = tl.load(row, moving)
    tl.debug_barrier()
    tl.store(row + shift * width, old, moving)


@triton.jit(do_not_specialize=["padded", "count", "width", "chains", "crew", "steps", "seed"])
def exchange_kernel(
    jobs: tl.tensor,  # the arguments are those of `repartition_kernel`
    terms: tl.tensor,
    seats: tl.tensor,
    state: tl.tensor,
    boards: tl.tensor,
    padded: tl.int32,
    count: tl.int32,
    width: tl.int32,
    chains: tl.int32,
    crew: tl.int32,
    steps: tl.int32,
    seed: tl.int32,
    weight: tl.float32,
    block: tl.constexpr,  # seats
) -> None:
    row = (tl.program_id(0) // crew).to(tl.int64)
    dtype: tl.constexpr = state.dtype.element_ty
    jobs += row // chains * padded * _JOB_COLUMNS
    terms += row // chains * _TERM_COLUMNS
    seats += row * count * width
    state += row * count * _STATE_ROWS
    shape, board = (padded, count, width), boards + row * _BOARD
    jobs_in, max_batch = tl.load(terms).to(dtype), tl.load(terms + 1).to(dtype)
    waiting, key = jobs_in + tl.load(terms + 4).to(dtype), (seed + row * _ROW_STRIDE).to(tl.uint32)
    scale, worth = jobs_in * 0, jobs_in * 0

    # The first phase measures the batches. Then come the rounds, and a last survey.
    shifts = tl.where(count > _GROUP, _GROUP, 1)
    parts = tl.cdiv(count + shifts - 1, _GROUP)
    tickets = parts * (2 * steps + 2)
    ticket = crews.draw(board, crew, parts, tickets, crew * 0 - 1)
    while ticket < tickets:
        phase, k = ticket // parts, ticket % parts * _GROUP + tl.arange(0, _GROUP)[:, None]
        step = tl.maximum(phase - 1, 0) // 2
        counter = mix(mix(key) + step.to(tl.uint32))
        carries = (mix(counter) >> 8 & 255) < _CARRYING
        if phase % 2 == 1:
            start = surveys.survey(state, shape, k, carries, waiting, _GROUP)
            if (step == 0) | (step == steps):
                seated = surveys.members(jobs, seats, shape, k, 2 * block, dtype)
                surveys.score(terms, state, shape, k, start, seated)
        else:
            if phase > 0:
                if scale == 0:
                    hot, quantum = surveys.scales(state, count, jobs_in, weight)
                    scale = 1 / tl.maximum(tl.maximum(weight, 1.0) * hot, _TINY) * (_UNITS * _HOT)
                    worth = scale * quantum * _MET_LEVELS * tl.minimum(weight, 1.0)
                rank = k - (mix(counter) & _GROUP - 1).to(tl.int32) % shifts
                real = (rank >= 0) & (rank < count)
                k = tl.where(real, tl.load(state + ORDER * count + rank, real).to(tl.int32), count)
                _, job = surveys.members(jobs, seats, shape, k, 2 * block, dtype)
                if carries:
                    _carry(seats, shape, k, _carries(state, count, k, job, (scale, worth)), block)
                else:
                    only = (mix(counter + 1 + k.to(tl.uint32)) & 255) < _COSTLIEST_ONLY
                    arcs = _arcs(state, count, k, job, only, max_batch, (scale, worth))
                    _trade(seats, shape, k, arcs, block)
                tl.debug_barrier()
            index, job = surveys.members(jobs, seats, shape, k, 2 * block, dtype)
            record(state, count, k, k < count, index, index < padded, job)
        ticket = crews.draw(board, crew, parts, tickets, ticket)
