"""What a crew knows of its plan's batches, and how it finds that out."""

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton.jobs import load_jobs, on_time

# Rows of a chain's state, which has a column for each batch. ORDER is by rank in a round's order.
# MET and TOTAL are a batch's part of the plan's score.
STATE_ROWS, SCORE_ROWS = 8, slice(6, 8)
SIZE, LENGTH, COSTLIEST, START, BEHIND, ORDER, MET, TOTAL = map(tl.constexpr, range(STATE_ROWS))

_HOT, _LEAST_MET, _MET_LEVELS = map(tl.constexpr, (moves.HOT, moves.LEAST_MET, moves.MET_LEVELS))
_TINY = tl.constexpr(problem.TINY)


@triton.jit
def count_of(mask: tl.tensor) -> tl.tensor:
    return tl.sum(mask.to(tl.int32), 1, keep_dims=True)


@triton.jit
def record(
    state: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    busy: tl.tensor,
    pool: tl.tensor,
    own: tl.tensor,
    job: tl.tuple,
) -> None:
    """The size, length and costliest job of the batches k, which hold `own` of the `pool`."""
    size = count_of(own).to(job[0].dtype)
    length = tl.max(tl.where(own, job[0] + job[1] * size, 0.0), 1, keep_dims=True)
    costliest = tl.max(tl.where(own, pool, -1), 1, keep_dims=True)
    tl.store(state + SIZE * count + k, size, busy)
    tl.store(state + LENGTH * count + k, length, busy)
    tl.store(state + COSTLIEST * count + k, costliest.to(size.dtype), busy)


@triton.jit
def members(
    jobs: tl.tensor,
    seats: tl.tensor,
    shape: tl.tuple,
    k: tl.tensor,
    block: tl.constexpr,
    dtype: tl.constexpr,
) -> tl.tuple:
    """(the seats of the batches k, the jobs in them)."""
    none, count, width = shape
    seat = tl.arange(0, block // 2)[None, :]
    index = tl.load(seats + k * width + seat, (k < count) & (seat < width), none)
    return index, load_jobs(jobs, index, index < none, dtype)


@triton.jit
def _keys(state: tl.tensor, shape: tl.tuple, k: tl.tensor, by_time: tl.tensor) -> tl.tensor:
    none, count, _ = shape
    costliest = tl.load(state + COSTLIEST * count + k, k < count, -1.0).to(tl.int32)
    return tl.where(by_time, k, tl.where(costliest < 0, none + k, costliest))


@triton.jit
def survey(
    state: tl.tensor,
    shape: tl.tuple,
    k: tl.tensor,
    by_time: tl.tensor,
    waiting: tl.tensor,
    block: tl.constexpr,
) -> tl.tensor:
    """Fill in the start of the batches k, who waits for them, and their rank. Each looks at all
    the others, where a scan and a sort would be the work of one program. Returns the starts."""
    count, key, span = shape[1], _keys(state, shape, k, by_time), tl.arange(0, 4 * block)[None, :]
    rank = (k + span) * 0
    start, served, first = rank.to(waiting.dtype), rank.to(waiting.dtype), 0
    while first < count:
        other = first + span
        rank += (_keys(state, shape, other, by_time) < key).to(tl.int32)
        start += tl.where(other < k, tl.load(state + LENGTH * count + other, other < count), 0.0)
        served += tl.where(other <= k, tl.load(state + SIZE * count + other, other < count), 0.0)
        first += 4 * block
    start = tl.sum(start, 1, keep_dims=True)
    tl.store(state + START * count + k, start, k < count)
    tl.store(state + BEHIND * count + k, waiting - tl.sum(served, 1, keep_dims=True), k < count)
    rank = tl.sum(rank, 1, keep_dims=True)
    tl.store(state + ORDER * count + rank, k.to(waiting.dtype), k < count)
    return start


@triton.jit
def score(
    terms: tl.tensor,
    state: tl.tensor,
    shape: tl.tuple,
    k: tl.tensor,
    start: tl.tensor,
    seated: tl.tuple,
) -> None:
    """Fill in the parts of the score of the batches k. The first has the bases too."""
    none, count, _ = shape
    index, job = seated
    size = count_of(index < none).to(start.dtype)
    cost = job[0] + job[1] * size
    met = count_of(on_time(job, start, size)) + tl.where(k == 0, tl.load(terms + 2), 0.0)
    total = size * start + tl.sum(cost, 1, keep_dims=True)
    total += tl.load(terms + 4) * tl.max(cost, 1, keep_dims=True)
    tl.store(state + MET * count + k, met, k < count)
    tl.store(
        state + TOTAL * count + k, total + tl.where(k == 0, tl.load(terms + 3), 0.0), k < count
    )


@triton.jit
def scales(state: tl.tensor, count: tl.tensor, jobs: tl.tensor, weight: tl.tensor) -> tl.tuple:
    """(the temperature at a heat of 1, the total that a level stands for), from the score."""
    met, total, first = jobs * 0, jobs * 0, 0
    while first < count:
        k = first + tl.arange(0, 256)
        met += tl.sum(tl.load(state + MET * count + k, k < count, 0.0), 0)
        total += tl.sum(tl.load(state + TOTAL * count + k, k < count, 0.0), 0)
        first += 256
    worth = tl.maximum(weight, 1.0) * tl.maximum(total, _TINY) / tl.maximum(met, 0.5)
    return _HOT * total / tl.maximum(tl.maximum(met, _LEAST_MET * jobs), _TINY), worth / _MET_LEVELS
