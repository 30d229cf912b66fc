"""Dealing a tile of pairs of batches anew, as `gpusa_kernels.pairs` states it."""

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton.jobs import load_jobs, mix
from gpusa_kernels.triton.surveys import BEHIND, COSTLIEST, LENGTH, SIZE, START, count_of, record

_LEVELS, _FOREVER = tl.constexpr(moves.LEVELS), tl.constexpr(problem.FOREVER)


@triton.jit
def _larger(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.maximum(left, right)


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
    start_short = tl.load(state + START * count + short)
    start_long = tl.load(state + START * count + long)
    mean_slope = tl.sum(job[1], 1, keep_dims=True) / tl.maximum(few + rest, 1)
    late = tl.where(place < n, _soft(job, rest, start_long, few + rest, prices), 0)
    gain = (_soft(job, few, start_short, few + rest, prices) - late).to(dtype)
    noise = temperature * ((words & 255).to(dtype) - 127.5) / 256
    gain += ((job[1] - mean_slope) * (rest - few) + noise) * (1 / quantum)
    level = tl.minimum(tl.maximum(gain + (_LEVELS / 2 + 0.5), 1.0), _LEVELS - 1.0).to(tl.int32)

    # One scan counts several levels, each in its own bits of a word.
    bits: tl.constexpr = 5 if block <= 16 else 7 if block <= 64 else 10
    fields: tl.constexpr = 30 // bits
    ones: tl.constexpr = ((1 << bits * fields) - 1) // ((1 << bits) - 1)
    kept, ahead = level * 0, level * 0
    for floor in tl.static_range(0, _LEVELS - 1, fields):
        above = tl.minimum(tl.maximum(level - floor, 0), fields)
        packed = tl.cumsum(ones & (1 << bits * above) - 1, 1)
        for field in tl.static_range(fields):
            kept += tl.minimum(packed >> bits * field & (1 << bits) - 1, size)
        ahead = tl.where(above > 0, packed >> bits * tl.maximum(above - 1, 0), ahead)
    ahead &= (1 << bits) - 1
    joins = ahead <= size
    length = tl.associative_scan(tl.where(joins, job[0] + job[1] * few, 0.0), 1, _larger)
    longest = tl.max(job[0] + job[1] * rest, 1, keep_dims=True)

    joined = rest - tl.load(state + SIZE * count + long)
    price_short = tl.load(state + BEHIND * count + short) + tl.where(short < long, joined, 0.0)
    price_long = tl.load(state + BEHIND * count + long) - tl.where(long < short, joined, 0.0)
    energy = few * (start_short + few * mean_slope) + rest * (start_long + rest * mean_slope)
    energy += price_long * (longest - tl.load(state + LENGTH * count + long))
    energy += price_short * (length - tl.load(state + LENGTH * count + short))
    energy += quantum * (size * (_LEVELS // 2) - kept - tl.sum(late, 1, keep_dims=True)).to(dtype)
    energy += temperature * tl.log(-tl.log(((words >> shift & 255).to(dtype) + 0.5) / 256))
    cuts = tl.where(size > 0, joins & (place >= size - 1) & (place < n - 1), place == 0)
    energy = tl.where(cuts, energy, _FOREVER)
    lowest = tl.min(energy, 1, keep_dims=True)
    last = tl.min(tl.where(energy == lowest, place, block), 1, keep_dims=True)
    return lowest, tl.where(place <= last, level, 0)


@triton.jit
def deal(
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
    job, n = load_jobs(jobs, pool, pool < none, state.dtype.element_ty), count_of(pool < none)
    words, busy = mix(counter + 1 + pool.to(tl.uint32)), n > 1
    first = tl.load(state + COSTLIEST * count + a) < tl.load(state + COSTLIEST * count + b)
    short, long = tl.where(first, a, b), tl.where(first, b, a)
    size = tl.where(busy, tl.load(state + SIZE * count + short).to(tl.int32), 0)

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
        above = count_of(level >= least + step)
        least = tl.where(above >= size, least + step, least)
        ties = tl.where(above >= size, ties, size - above)
    tie = level == least
    takes = (level > least) | tie & (tl.cumsum(tie.to(tl.int32), 1) <= ties)
    to_short = takes | (place >= n) & (place - n < half - size)  # with its empty seats
    taken = tl.cumsum(to_short.to(tl.int32), 1)
    seat = tl.where(to_short, taken - 1, place - taken)
    tl.debug_barrier()
    tl.store(seats + tl.where(to_short, short, long) * width + seat, pool, busy & (seat < width))
    record(state, count, short, busy, pool, takes, job)
    record(state, count, long, busy, pool, ~takes & (place < n), job)
