"""`gpusa_kernels.pairs`, fused: one program runs one plan for many rounds, a tile of pairs at once.

The plan and its batches' times stay in global memory, which is small enough to stay in cache. So
one compiled width serves any number of jobs.
"""

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton.jobs import load_jobs, mix, on_time

BLOCKS = ((16, 8), (64, 8), (256, 8))  # (jobs in a pair, warps)
TILE_JOBS = 512  # two for each thread; more would spill
STATE_ROWS = 6

_TILE_JOBS, _TILE = tl.constexpr(TILE_JOBS), tl.constexpr(64)  # the second, of batches
_SIZE, _LENGTH, _COSTLIEST, _START, _BEHIND, _ORDER = map(tl.constexpr, range(STATE_ROWS))
_STATE_ROWS, _ROW_STRIDE = tl.constexpr(STATE_ROWS), tl.constexpr(moves.ROW_STRIDE)
_LEVELS, _MET_LEVELS = tl.constexpr(moves.LEVELS), tl.constexpr(moves.MET_LEVELS)
_HOT, _LEAST_MET, _BY_TIME = map(tl.constexpr, (moves.HOT, moves.LEAST_MET, moves.BY_TIME))
_SOFTNESS, _SIZE_SOFTNESS = tl.constexpr(moves.SOFTNESS), tl.constexpr(moves.SIZE_SOFTNESS)
_JOB_COLUMNS, _TERM_COLUMNS = tl.constexpr(problem.JOB_COLUMNS), tl.constexpr(problem.TERM_COLUMNS)
_FOREVER, _TINY = tl.constexpr(problem.FOREVER), tl.constexpr(problem.TINY)


@triton.jit
def _larger(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.maximum(left, right)


@triton.jit
def _count(mask: tl.tensor) -> tl.tensor:
    return tl.sum(mask.to(tl.int32), 1, keep_dims=True)


@triton.jit
def _lay_out(state: tl.tensor, count: tl.tensor, behind: tl.tensor) -> tl.tensor:
    """Fill in the starts and who waits for each batch. Returns the end of the last."""
    tl.debug_barrier()
    now, first = behind * 0, 0
    while first < count:
        k = first + tl.arange(0, _TILE)
        size = tl.load(state + _SIZE * count + k, k < count, 0.0)
        length = tl.load(state + _LENGTH * count + k, k < count, 0.0)
        tl.store(state + _START * count + k, now + tl.cumsum(length, 0) - length, k < count)
        tl.store(state + _BEHIND * count + k, behind - tl.cumsum(size, 0), k < count)
        now, behind = now + tl.sum(length, 0), behind - tl.sum(size, 0)
        first += _TILE
    tl.debug_barrier()
    return now


@triton.jit
def _record(
    state: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    busy: tl.tensor,
    pool: tl.tensor,
    own: tl.tensor,
    job: tl.tuple,
) -> None:
    """The size, length and costliest job of the batches k, which hold `own` of the `pool`."""
    size = _count(own).to(job[0].dtype)
    length = tl.max(tl.where(own, job[0] + job[1] * size, 0.0), 1, keep_dims=True)
    costliest = tl.max(tl.where(own, pool, -1), 1, keep_dims=True)
    tl.store(state + _SIZE * count + k, size, busy)
    tl.store(state + _LENGTH * count + k, length, busy)
    tl.store(state + _COSTLIEST * count + k, costliest.to(size.dtype), busy)


@triton.jit
def _score(
    jobs: tl.tensor,
    terms: tl.tensor,
    seats: tl.tensor,
    state: tl.tensor,
    shape: tl.tuple,
    block: tl.constexpr,
) -> tl.tuple:
    """Two passes over the plan: one to measure its batches, and one for (met, total)."""
    none, count, width = shape
    dtype: tl.constexpr = state.dtype.element_ty
    seat, price = tl.arange(0, block // 2)[None, :], tl.load(terms + 4).to(dtype)
    met, total = tl.load(terms + 2).to(dtype), tl.load(terms + 3).to(dtype)
    for second in tl.static_range(2):
        first = 0
        while first < count:
            k = first + tl.arange(0, 2 * _TILE_JOBS // block)[:, None]
            index = tl.load(seats + k * width + seat, (k < count) & (seat < width), none)
            job = load_jobs(jobs, index, index < none, dtype)
            if second:
                size = _count(index < none).to(dtype)
                start = tl.load(state + _START * count + k, k < count, 0.0)
                met += tl.sum(on_time(job, start, size).to(dtype))
                total += tl.sum(tl.where(index < none, start + job[0] + job[1] * size, 0.0))
            else:
                _record(state, count, k, k < count, index, index < none, job)
            first += 2 * _TILE_JOBS // block
        if not second:
            total += price * _lay_out(state, count, tl.load(terms).to(dtype) + price)
    return met, total


@triton.jit
def _keys(state: tl.tensor, shape: tl.tuple, k: tl.tensor, by_time: tl.tensor) -> tl.tensor:
    none, count, _ = shape
    costliest = tl.load(state + _COSTLIEST * count + k, k < count, -1.0).to(tl.int32)
    return tl.where(by_time, k, tl.where(costliest < 0, none + k, costliest))


@triton.jit
def _order(state: tl.tensor, shape: tl.tuple, by_time: tl.tensor) -> None:
    count, first = shape[1], 0
    while first < count:
        k = first + tl.arange(0, _TILE)[:, None]
        key, rank, other = _keys(state, shape, k, by_time), k * 0, 0
        while other < count:
            rank += _count(_keys(state, shape, other + tl.arange(0, _TILE)[None, :], by_time) < key)
            other += _TILE
        tl.store(state + _ORDER * count + rank, k.to(state.dtype.element_ty), k < count)
        first += _TILE
    tl.debug_barrier()


@triton.jit
def _soft(
    job: tl.tuple, size: tl.tensor, start: tl.tensor, n: tl.tensor, prices: tl.tuple
) -> tl.tensor:
    _, _, met_levels, softness, size_softness = prices
    slack = tl.minimum(job[2] - job[1] * size, job[3] - job[4] * size) - start
    soon = tl.minimum(tl.maximum(0.5 + slack * (1 / (softness * start + 1)), 0.0), 1.0)
    fits = tl.minimum(tl.maximum(1 + (job[6] - size) * (1 / (size_softness * n + 1)), 0.0), 1.0)
    return tl.where(job[5] <= size, soon * fits * met_levels + 0.5, 0).to(tl.int32)


@triton.jit
def _best_cut(
    job: tl.tuple,
    n: tl.tensor,
    words: tl.tensor,
    shift: tl.tensor,
    state: tl.tensor,
    count: tl.tensor,
    option: tl.tuple,
    prices: tl.tuple,
    block: tl.constexpr,
) -> tl.tuple:
    """(the energy of one option at its best cut, the levels up to that cut and 0 beyond)."""
    short, long, size = option
    temperature, quantum = prices[0], prices[1]
    dtype: tl.constexpr = job[0].dtype
    place, few, rest = tl.arange(0, block)[None, :], size.to(dtype), (n - size).to(dtype)
    start_short = tl.load(state + _START * count + short)
    start_long = tl.load(state + _START * count + long)
    mean_slope = tl.sum(job[1], 1, keep_dims=True) / tl.maximum(few + rest, 1)
    late = tl.where(place < n, _soft(job, rest, start_long, few + rest, prices), 0)
    gain = (_soft(job, few, start_short, few + rest, prices) - late).to(dtype)
    noise = temperature * ((words & 255).to(dtype) - 127.5) / 256
    gain += ((job[1] - mean_slope) * (rest - few) + noise) * (1 / quantum)
    level = tl.minimum(tl.maximum(gain + (_LEVELS / 2 + 0.5), 1.0), _LEVELS - 1.0).to(tl.int32)

    # One scan counts three levels, in ten bits each.
    kept, ahead, floor = level * 0, level * 0, 0
    while floor < _LEVELS - 1:
        above = tl.minimum(tl.maximum(level - floor, 0), 3)
        packed = tl.cumsum(0x100401 & (1 << 10 * above) - 1, 1)
        for part in tl.static_range(3):
            reached = packed >> 10 * part & 1023
            kept += tl.minimum(reached, size)
            ahead = tl.where(level == floor + part + 1, reached, ahead)
        floor += 3
    joins = ahead <= size
    length = tl.associative_scan(tl.where(joins, job[0] + job[1] * few, 0.0), 1, _larger)
    longest = tl.max(job[0] + job[1] * rest, 1, keep_dims=True)

    joined = rest - tl.load(state + _SIZE * count + long)
    price_short = tl.load(state + _BEHIND * count + short) + tl.where(short < long, joined, 0.0)
    price_long = tl.load(state + _BEHIND * count + long) - tl.where(long < short, joined, 0.0)
    energy = few * (start_short + few * mean_slope) + rest * (start_long + rest * mean_slope)
    energy += price_long * (longest - tl.load(state + _LENGTH * count + long))
    energy += price_short * (length - tl.load(state + _LENGTH * count + short))
    energy += quantum * (size * (_LEVELS // 2) - kept - tl.sum(late, 1, keep_dims=True)).to(dtype)
    energy += temperature * tl.log(-tl.log(((words >> shift & 255).to(dtype) + 0.5) / 256))
    cuts = tl.where(size > 0, joins & (place >= size - 1) & (place < n - 1), place == 0)
    energy = tl.where(cuts, energy, _FOREVER)
    lowest = tl.min(energy, 1, keep_dims=True)
    last = tl.min(tl.where(energy == lowest, place, block), 1, keep_dims=True)
    return lowest, tl.where(place <= last, level, 0)


@triton.jit
def _repartition(
    jobs: tl.tensor,
    seats: tl.tensor,
    state: tl.tensor,
    shape: tl.tuple,
    pairs: tl.tuple,
    max_batch: tl.tensor,
    prices: tl.tuple,
    counter: tl.tensor,
    block: tl.constexpr,
) -> None:
    none, count, width = shape
    a, b, busy = pairs
    half: tl.constexpr = block // 2
    place = tl.arange(0, block)[None, :]
    source = seats + tl.where(place < half, a, b) * width + place % half
    pool = tl.sort(tl.load(source, busy & (place % half < width), none), 1)
    job, n = load_jobs(jobs, pool, pool < none, state.dtype.element_ty), _count(pool < none)
    words, busy = mix(counter + 1 + pool.to(tl.uint32)), n > 1
    first = tl.load(state + _COSTLIEST * count + a) < tl.load(state + _COSTLIEST * count + b)
    short, long = tl.where(first, a, b), tl.where(first, b, a)
    size = tl.where(busy, tl.load(state + _SIZE * count + short).to(tl.int32), 0)

    draw = mix(
        mix(counter + 1 + tl.max(tl.where(place < n, pool, 0), 1, keep_dims=True).to(tl.uint32))
    )
    least, most, kind = tl.maximum(n - max_batch, 0), tl.minimum(n - 1, max_batch), draw >> 1 & 3
    other = least + ((draw >> 16).to(tl.int32) * (most - least + 1) >> 16)
    other = tl.where(kind == 0, least, tl.where(kind == 1, most, tl.where(kind == 2, other, size)))
    flip = ((draw & 1) == 1) | (other == size)
    flipped = tl.where(flip, long, short), tl.where(flip, short, long), other
    stay, level = _best_cut(job, n, words, 8, state, count, (short, long, size), prices, block)
    change, changed = _best_cut(job, n, words, 16, state, count, flipped, prices, block)
    short = tl.where(change < stay, flipped[0], short)
    long = tl.where(change < stay, flipped[1], long)
    size, level = tl.where(change < stay, other, size), tl.where(change < stay, changed, level)

    # The short batch takes the highest levels, and of equals the first.
    least, ties = size * 0, size
    for bit in tl.static_range(5):
        step = _LEVELS // 2 >> bit
        above = _count(level >= least + step)
        least = tl.where(above >= size, least + step, least)
        ties = tl.where(above >= size, ties, size - above)
    tie = level == least
    takes = (level > least) | tie & (tl.cumsum(tie.to(tl.int32), 1) <= ties)
    to_short = takes | (place >= n) & (place - n < half - size)  # with its empty seats
    taken = tl.cumsum(to_short.to(tl.int32), 1)
    seat = tl.where(to_short, taken - 1, place - taken)
    tl.debug_barrier()
    tl.store(seats + tl.where(to_short, short, long) * width + seat, pool, busy & (seat < width))
    _record(state, count, short, busy, pool, takes, job)
    _record(state, count, long, busy, pool, ~takes & (place < n), job)


@triton.jit(do_not_specialize=["padded", "count", "width", "chains", "steps", "seed"])
def repartition_kernel(
    jobs: tl.tensor,  # [P, padded, 8] float64
    terms: tl.tensor,  # [P, 5] float64
    heats: tl.tensor,  # [P * chains] float64
    seats: tl.tensor,  # [P * chains, count, width] int32, in and out
    state: tl.tensor,  # [P * chains, STATE_ROWS, count] scratch; its type is that of all the sums
    scores: tl.tensor,  # [P * chains, 2] out: met, total
    padded: tl.int32,
    count: tl.int32,
    width: tl.int32,
    chains: tl.int32,
    steps: tl.int32,
    seed: tl.int32,
    weight: tl.float32,
    begin: tl.float32,
    pace: tl.float32,
    block: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    dtype: tl.constexpr = state.dtype.element_ty
    jobs += row // chains * padded * _JOB_COLUMNS
    terms += row // chains * _TERM_COLUMNS
    seats += row * count * width
    state += row * count * _STATE_ROWS
    shape, jobs_in = (padded, count, width), tl.load(terms).to(dtype)
    met, total = _score(jobs, terms, seats, state, shape, block)
    quantum = (
        tl.maximum(weight, 1.0) * tl.maximum(total, _TINY) / tl.maximum(met, 0.5) / _MET_LEVELS
    )
    hot = _HOT * total / tl.maximum(tl.maximum(met, _LEAST_MET * jobs_in), _TINY)
    key, step = mix((seed + row * _ROW_STRIDE).to(tl.uint32)), 0
    while step < steps:
        cooling = tl.load(heats + row).to(dtype) * (begin + pace * step)
        met_levels = _MET_LEVELS * tl.minimum(weight, 1.0)
        prices = hot * cooling, quantum, met_levels, _SOFTNESS * cooling, _SIZE_SOFTNESS * cooling
        counter = mix(key)
        key += 1
        word = mix(counter)
        _order(state, shape, (word & 255) < _BY_TIME)
        reach = 1 << (word >> 8 & 3).to(tl.int32)
        distance = (reach + ((word >> 10).to(tl.int32) & reach - 1) - 1) % tl.maximum(
            count // 2, 1
        ) + 1
        offset, first = (word >> 16).to(tl.int32) % (2 * distance), 0
        while first // distance * 2 * distance + first % distance - offset + distance < count:
            pair = first + tl.arange(0, _TILE_JOBS // block)[:, None]
            at = pair // distance * 2 * distance + pair % distance - offset
            busy = (at >= 0) & (at + distance < count)
            a = tl.load(state + _ORDER * count + at, busy, 0.0).to(tl.int32)
            b = tl.load(state + _ORDER * count + at + distance, busy, 0.0).to(tl.int32)
            max_batch = tl.load(terms + 1).to(tl.int32)
            _repartition(jobs, seats, state, shape, (a, b, busy), max_batch, prices, counter, block)
            first += _TILE_JOBS // block
        _lay_out(state, count, jobs_in + tl.load(terms + 4).to(dtype))
        step += 1
    met, total = _score(jobs, terms, seats, state, shape, block)
    tl.store(scores + 2 * row, met)
    tl.store(scores + 2 * row + 1, total)
