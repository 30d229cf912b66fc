"""One round of `reference.pairs`: a program reassigns the jobs of one pair, in float32."""

import triton
import triton.language as tl

from gpusa_kernels.batches import problem
from gpusa_kernels.batches.triton.jobs import load_jobs
from gpusa_kernels.parameters import PARAMETERS
from gpusa_kernels.triton_shared import chain_key, mix

# {jobs of a pair that a program holds: its warps}
WARPS = {32: 1, 128: 2, 512: 4, 2048: 8}

_LEVELS, _FOREVER = tl.constexpr(problem.LEVELS), tl.constexpr(problem.FOREVER)
_DEADLINE_SOFTNESS = tl.constexpr(PARAMETERS.deadline_softness)
_SIZE_SOFTNESS = tl.constexpr(PARAMETERS.size_softness)


@triton.jit
def _larger(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.maximum(left, right)


@triton.jit
def _count(mask: tl.tensor) -> tl.tensor:
    return tl.sum(mask.to(tl.int32), 0)


@triton.jit
def _merged(
    a: tl.tensor,
    size_a: tl.tensor,
    b: tl.tensor,
    size_b: tl.tensor,
    none: tl.tensor,
    block: tl.constexpr,
) -> tl.tensor:
    """Two rising lists as one. Each place finds by bisection how many before it come from `a`."""
    place = tl.arange(0, block)
    low, high, reach = tl.maximum(place - size_b, 0), tl.minimum(place, size_a), size_a
    while reach > 0:
        middle, open_ = (low + high) // 2, low < high
        more = tl.load(a + middle, open_, 0) < tl.load(b + place - middle - 1, open_, 0)
        low, high = tl.where(more, middle + 1, low), tl.where(open_ & ~more, middle, high)
        reach //= 2
    from_a = tl.load(a + low, low < size_a, none)
    return tl.minimum(from_a, tl.load(b + place - low, place - low < size_b, none))


@triton.jit
def _levels(
    job: tl.tuple, size: tl.tensor, start: tl.tensor, count: tl.tensor, prices: tl.tuple
) -> tl.tensor:
    """How nearly each job is on time there."""
    heat, met_levels = prices[2], prices[3]
    slack = tl.minimum(job[2] - job[1] * size, job[3] - job[4] * size) - start
    soon = tl.clamp(0.5 + slack / (_DEADLINE_SOFTNESS * heat * start + 1), 0.0, 1.0)
    fits = tl.clamp(1 + (job[6] - size) / (_SIZE_SOFTNESS * heat * count + 1), 0.0, 1.0)
    return tl.where(job[5] <= size, soon * fits * met_levels + 0.5, 0).to(tl.int32)


@triton.jit
def _best_cut(
    pool: tl.tuple, batches: tl.tuple, option: tl.tuple, prices: tl.tuple, block: tl.constexpr
) -> tl.tuple:
    """(The energy of one option at its best cut, the levels up to that cut and 0 beyond)."""
    job, count, words = pool
    sizes, lengths, starts, behind = batches
    short, long, size, shift = option
    temperature, quantum = prices[0], prices[1]
    place, few, rest = tl.arange(0, block), size.to(tl.float32), (count - size).to(tl.float32)
    start_short = tl.load(starts + short).to(tl.float32)
    start_long = tl.load(starts + long).to(tl.float32)
    mean_slope = tl.sum(job[1], 0) / (few + rest)
    late = tl.where(place < count, _levels(job, rest, start_long, few + rest, prices), 0)
    gain = (_levels(job, few, start_short, few + rest, prices) - late).to(tl.float32)
    noise = temperature * ((words & 255).to(tl.float32) - 127.5) / 256
    gain += ((job[1] - mean_slope) * (rest - few) + noise) / quantum
    level = tl.clamp(gain + (_LEVELS / 2 + 0.5), 1.0, _LEVELS - 1.0).to(tl.int32)

    # For each cut, the sum of the `size` highest levels up to it.
    kept, ahead, floor = level * 0, level * 0, count * 0 + 1
    while floor < _LEVELS:
        reached = tl.cumsum((level >= floor).to(tl.int32), 0)
        kept += tl.minimum(reached, size)
        ahead = tl.where(level == floor, reached, ahead)
        floor += 1
    joins = ahead <= size
    length = tl.associative_scan(tl.where(joins, job[0] + job[1] * few, 0.0), 0, _larger)
    longest = tl.max(job[0] + job[1] * rest, 0)

    joined = rest - tl.load(sizes + long).to(tl.float32)
    price_short = tl.load(behind + short).to(tl.float32) + tl.where(short < long, joined, 0.0)
    price_long = tl.load(behind + long).to(tl.float32) - tl.where(long < short, joined, 0.0)
    # Start times count only for the jobs that change batch, which keeps float32 precise.
    energy = (few * few + rest * rest) * mean_slope + joined * (start_long - start_short)
    energy += price_long * (longest - tl.load(lengths + long).to(tl.float32))
    energy += price_short * (length - tl.load(lengths + short).to(tl.float32))
    energy += quantum * (size * (_LEVELS // 2) - kept - tl.sum(late, 0)).to(tl.float32)
    energy += temperature * tl.log(-tl.log(((words >> shift & 255).to(tl.float32) + 0.5) / 256))
    cuts = tl.where(size > 0, joins & (place >= size - 1) & (place < count - 1), place == 0)
    energy = tl.where(cuts, energy, _FOREVER)
    lowest = tl.min(energy, 0)
    last = tl.min(tl.where(energy == lowest, place, block), 0)
    return lowest, tl.where(place <= last, level, 0)


@triton.jit(do_not_specialize=["none", "rows", "width", "pairs", "seed", "number"])
def pairs_kernel(
    jobs: tl.tensor,  # [none, 8] float64
    slots: tl.tensor,  # these six are the fields of `Batches`
    sizes: tl.tensor,
    lengths: tl.tensor,
    hots: tl.tensor,
    quanta: tl.tensor,
    heats: tl.tensor,
    partners: tl.tensor,  # and these three of `Round`
    starts: tl.tensor,
    behind: tl.tensor,
    none: tl.int32,
    rows: tl.int32,
    width: tl.int32,
    pairs: tl.int32,
    seed: tl.int32,
    number: tl.int32,
    cooling: tl.float32,
    met_levels: tl.float32,
    block: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    chain, place = program // pairs, tl.arange(0, block)
    half: tl.constexpr = block // 2
    # From here on, batches are numbered through all the chains.
    a = chain * rows + tl.load(partners + 2 * program)
    b = chain * rows + tl.load(partners + 2 * program + 1)
    size_a, size_b = tl.load(sizes + a).to(tl.int32), tl.load(sizes + b).to(tl.int32)
    last_a = tl.load(slots + a * width + size_a - 1, size_a > 0, -1)
    last_b = tl.load(slots + b * width + size_b - 1, size_b > 0, -1)
    count, costliest = size_a + size_b, tl.maximum(last_a, last_b)
    if count > 1:
        pool = _merged(slots + a * width, size_a, slots + b * width, size_b, none, block)
        job = load_jobs(jobs, pool, pool < none, tl.float32)
        counter = mix(chain_key(seed, chain) + number.to(tl.uint32)) + 1
        words, draw = mix(counter + pool.to(tl.uint32)), mix(mix(counter + costliest.to(tl.uint32)))
        heat = (tl.load(heats + chain) * cooling).to(tl.float32)
        temperature = tl.load(hots + chain).to(tl.float32) * heat
        prices = temperature, tl.load(quanta + chain).to(tl.float32), heat, met_levels

        short, long = tl.where(last_a < last_b, a, b), tl.where(last_a < last_b, b, a)
        size = tl.where(last_a < last_b, size_a, size_b)
        least, most = tl.maximum(count - width, 0), tl.minimum(count - 1, width)
        kind, other = draw >> 1 & 3, least + ((draw >> 16).to(tl.int32) * (most - least + 1) >> 16)
        other = tl.where(
            kind < 2, tl.where(kind == 0, least, most), tl.where(kind == 2, other, size)
        )
        flip = ((draw & 1) == 1) | (other == size)
        flipped = tl.where(flip, long, short), tl.where(flip, short, long), other, 16
        known = (job, count, words), (sizes, lengths, starts, behind)
        stay, level = _best_cut(known[0], known[1], (short, long, size, 8), prices, block)
        change, changed = _best_cut(known[0], known[1], flipped, prices, block)
        short = tl.where(change < stay, flipped[0], short)
        long = tl.where(change < stay, flipped[1], long)
        size, level = tl.where(change < stay, other, size), tl.where(change < stay, changed, level)

        # The short batch takes the highest levels, and of equals the first.
        floor, ties = size * 0, size
        for bit in tl.static_range(5):
            above = _count(level >= floor + (_LEVELS // 2 >> bit))
            floor = tl.where(above >= size, floor + (_LEVELS // 2 >> bit), floor)
            ties = tl.where(above >= size, ties, size - above)
        tie = level == floor
        takes = (level > floor) | tie & (tl.cumsum(tie.to(tl.int32), 0) <= ties)
        to_short = takes | (place >= count) & (place - count < half - size)  # with its empty slots
        taken = tl.cumsum(to_short.to(tl.int32), 0)
        slot = tl.where(to_short, taken - 1, place - taken)
        cost = job[0] + job[1] * tl.where(takes, size, count - size).to(tl.float32)
        tl.debug_barrier()
        tl.store(slots + tl.where(to_short, short, long) * width + slot, pool, slot < width)
        tl.store(sizes + short, size)
        tl.store(sizes + long, count - size)
        tl.store(lengths + short, tl.max(tl.where(takes, cost, 0.0), 0))
        tl.store(lengths + long, tl.max(tl.where(takes, 0.0, cost), 0))
