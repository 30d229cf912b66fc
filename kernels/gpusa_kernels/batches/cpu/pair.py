"""Reassigning the jobs of one pair of batches, as `reference.pairs` states it."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.batches.problem import (
    COST,
    COST_SLOPE,
    END_BY,
    FIRST_BY,
    FIRST_SLOPE,
    FOREVER,
    JOB_COLUMNS,
    LEVELS,
    MAX_SIZE,
    MIN_SIZE,
)
from gpusa_kernels.hashing import mix
from gpusa_kernels.jit import (
    Array,
    inlined,
    narrow,
    signed,
    unsigned,
)

GUMBEL = np.log(-np.log((np.arange(256) + 0.5) / 256))


class Batches(NamedTuple):
    slots: Array  # [batch, slot] jobs in rising order, then the sentinel
    size: Array
    length: Array
    start: Array
    behind: Array  # jobs that wait for it
    order: Array  # batches as the round pairs them
    owner: Array  # scratch for that, by costliest job


class Pool(NamedTuple):
    """The jobs of a pair, in rising order."""

    job: Array
    word: Array
    columns: Array  # [JOB_COLUMNS, job]
    levels: Array  # [option, job]
    counts: Array  # [LEVELS] scratch


class Prices(NamedTuple):
    temperature: float
    quantum: float  # of the total, that a level stands for
    met_levels: float
    softness: float
    size_softness: float


class Option(NamedTuple):
    short: int  # the batch that does not get the costliest job
    long: int
    size: int  # of the short one


@inlined
def reassign(
    batches: Batches,
    pool: Pool,
    jobs: Array,
    pair: tuple[int, int],
    max_batch: int,
    prices: Prices,
    counter: int,
) -> None:
    short, long = pair
    count = signed(batches.size[short]) + signed(batches.size[long])
    if count < 2:
        return
    _merge(batches, pool, jobs, pair, count, counter)
    if batches.size[short] and batches.slots[short, batches.size[short] - 1] == pool.job[count - 1]:
        short, long = long, short

    size, word = signed(batches.size[short]), signed(mix(pool.word[count - 1]))
    least, most, kind = max(count - max_batch, 0), min(count - 1, max_batch), word >> 1 & 3
    other = (least, most, least + ((word >> 16) * (most - least + 1) >> 16), size)[kind]
    flip = (word & 1) or other == size
    options = (
        Option(short, long, size),
        Option(long if flip else short, short if flip else long, other),
    )
    lowest, chosen, last = FOREVER, 0, 0
    for k in range(2):
        energy, end = _best_cut(batches, pool, options[k], k, count, prices)
        if not k or energy < lowest:
            lowest, chosen, last = energy, k, end
    _assign(batches, pool, len(jobs), options[chosen], chosen, count, last)


@inlined
def _merge(
    batches: Batches, pool: Pool, jobs: Array, pair: tuple[int, int], count: int, counter: int
) -> None:
    """From both ends at once, since each step waits for the one before."""
    one, two = batches.slots[pair[0]], batches.slots[pair[1]]
    a, b, y, z = 0, 0, signed(batches.size[pair[0]]) - 1, signed(batches.size[pair[1]]) - 1
    for k in range((count + 1) // 2):
        left, right = one[unsigned(a)], two[unsigned(b)]
        pool.job[unsigned(k)] = min(left, right)
        a, b = a + (left < right), b + (left >= right)
        left = signed(one[unsigned(max(y, 0))]) | y >> 63
        right = signed(two[unsigned(max(z, 0))]) | z >> 63
        pool.job[unsigned(count - 1 - k)] = max(left, right)
        y, z = y - (left > right), z - (left <= right)
    for k in range(unsigned(count)):
        pool.word[k] = mix(counter + 1 + pool.job[k])
    for k in range(unsigned(count)):
        for column in range(JOB_COLUMNS - 1):
            pool.columns[column, k] = jobs[pool.job[k], column]


@inlined
def _on_time(
    pool: Pool, k: int, size: float, start: float, slope: float, levels: float, steep: float
) -> int:
    job = pool.columns
    by_end = job[END_BY, k] - job[COST_SLOPE, k] * size
    slack = min(by_end, job[FIRST_BY, k] - job[FIRST_SLOPE, k] * size) - start
    fits = min(max(1 + (job[MAX_SIZE, k] - size) * steep, 0.0), 1.0) * (job[MIN_SIZE, k] <= size)
    return narrow(min(max(0.5 + slack * slope, 0.0), 1.0) * fits * levels + 0.5)


@inlined
def _best_cut(
    batches: Batches, pool: Pool, option: Option, number: int, count: int, prices: Prices
) -> tuple[float, int]:
    """(energy, the short batch's last place in the pool) at the best cut, with noise."""
    short, long, size = option
    job, levels, counts = pool.columns, pool.levels[number], pool.counts
    few, rest = float(size), float(count - size)
    starts = batches.start[short], batches.start[long]
    slopes = 1 / (prices.softness * starts[0] + 1), 1 / (prices.softness * starts[1] + 1)
    steep = 1 / (prices.size_softness * count + 1)
    noise, saving = prices.temperature / prices.quantum / 256, (rest - few) / prices.quantum
    met, longest, mean_slope = narrow(0), 0.0, 0.0
    for k in range(unsigned(count)):
        longest = max(longest, job[COST, k] + job[COST_SLOPE, k] * rest)
        mean_slope += job[COST_SLOPE, k]
    mean_slope /= count
    for k in range(unsigned(count)):
        early = _on_time(pool, k, few, starts[0], slopes[0], prices.met_levels, steep)
        late = _on_time(pool, k, rest, starts[1], slopes[1], prices.met_levels, steep)
        other = (job[COST_SLOPE, k] - mean_slope) * saving + noise * (
            narrow(pool.word[k] & 255) - 127.5
        )
        level = LEVELS / 2 + 0.5 + other + narrow(early - late)
        levels[k], met = narrow(min(max(level, 1.0), LEVELS - 1.0)), narrow(met + late)

    # The earlier batch's growth also delays whoever joins the later one.
    price_short = batches.behind[short] + (short < long) * (rest - batches.size[long])
    price_long = batches.behind[long] + (long < short) * (few - batches.size[short])
    fixed = few * (starts[0] + few * mean_slope) + rest * (starts[1] + rest * mean_slope)
    fixed += price_long * (longest - batches.length[long]) - price_short * batches.length[short]
    fixed += prices.quantum * (LEVELS // 2 * size - met)
    shift = 8 + 8 * number
    if not size:
        return fixed + prices.temperature * GUMBEL[unsigned(pool.word[0] >> shift & 255)], -1

    # The highest `size` levels so far, as a count for each level.
    for level in range(LEVELS):
        counts[level] = 0
    kept, length, lowest, last = 0, 0.0, FOREVER, size - 1
    for k in range(unsigned(size - 1)):
        counts[unsigned(levels[k])] += 1
        kept += levels[k]
        length = max(length, job[COST, k] + job[COST_SLOPE, k] * few)
    counts[0], least = 1, 0
    for k in range(unsigned(size - 1), unsigned(count - 1)):
        new = signed(levels[k])
        if new > least:
            counts[unsigned(new)] += 1
            counts[unsigned(least)] -= 1
            kept += new - least
            while not counts[unsigned(least)]:
                least += 1
            length = max(length, job[COST, k] + job[COST_SLOPE, k] * few)
            energy = price_short * length - prices.quantum * kept
            energy += prices.temperature * GUMBEL[unsigned(pool.word[k] >> shift & 255)]
            lowest, last = min(lowest, energy), signed(k) if energy < lowest else last
    return fixed + lowest, last


@inlined
def _assign(
    batches: Batches, pool: Pool, sentinel: int, option: Option, number: int, count: int, last: int
) -> None:
    """The short batch takes the highest levels up to `last`, and of equals the first."""
    short, long, size = option
    levels, least, ties, step = pool.levels[number], 0, size, LEVELS // 2
    while step:
        above = narrow(0)
        for k in range(unsigned(last + 1)):
            above = narrow(above + (levels[k] >= narrow(least + step)))
        least, ties = (least + step, ties) if above >= size else (least, size - above)
        step //= 2
    one, two, taken = batches.slots[short], batches.slots[long], 0
    shorter = longer = 0.0
    for k in range(unsigned(count)):
        tie = levels[k] == least
        takes = (signed(k) <= last) & ((levels[k] > least) | tie & (ties > 0))
        one[unsigned(taken)] = two[unsigned(signed(k) - taken)] = pool.job[k]
        taken, ties = taken + takes, ties - tie
        own = pool.columns[COST, k] + pool.columns[COST_SLOPE, k] * (
            size if takes else count - size
        )
        shorter, longer = max(shorter, own * takes), max(longer, own * (not takes))
    for slot in range(unsigned(size), unsigned(len(one))):
        one[slot] = sentinel
    for slot in range(unsigned(count - size), unsigned(len(two))):
        two[slot] = sentinel
    batches.size[short], batches.size[long] = size, count - size
    batches.length[short], batches.length[long] = shorter, longer
