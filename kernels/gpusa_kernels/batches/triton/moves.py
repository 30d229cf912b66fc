"""`reference.single_moves`, fused: one program runs one chain for many steps.

Each job keeps the number, size and start of its batch, and a move is a few passes over them in
tiles, so one compiled kernel serves any number of jobs. Batch numbers only keep their order here
(a new batch raises the later ones), and the caller closes the gaps. Times are float32, which can
misjudge a move but cannot break a plan: numbers and sizes are whole, and decide what is allowed.
"""

import triton
import triton.language as tl

from gpusa_kernels.batches import problem as kinds
from gpusa_kernels.batches.triton.jobs import load_jobs, on_time
from gpusa_kernels.triton_shared import chain_key, mix

TILE, WARPS = 256, 2

_SWAP, _SOLO_SWAP = tl.constexpr(kinds.SWAP), tl.constexpr(kinds.SOLO_SWAP)
_ONE_JOINS, _PART_JOINS = tl.constexpr(kinds.ONE_JOINS), tl.constexpr(kinds.PART_JOINS)
_PART_LEAVES, _ONE_LEAVES = tl.constexpr(kinds.PART_LEAVES), tl.constexpr(kinds.ONE_LEAVES)
_CARRY, _CREDIT = tl.constexpr(kinds.CARRY), tl.constexpr(kinds.CREDIT)
_TINY = tl.constexpr(kinds.TINY)


@triton.jit
def _highest(so_far: tl.tensor, mask: tl.tensor, values: tl.tensor) -> tl.tensor:
    return tl.maximum(so_far, tl.max(tl.where(mask, values, 0), 0))


@triton.jit
def _tile(chain: tl.tuple, move: tl.tuple, first: tl.tensor, tile: tl.constexpr) -> tl.tuple:
    """(The jobs from `first` on, their batches, sizes and starts, their batches after the move)."""
    jobs, batches, sizes, starts, count = chain
    i, j, kind, source, a, b = move
    index = first + tl.arange(0, tile)
    real = index < count
    batch = tl.load(batches + index, real, -1)
    part = (kind >= _ONE_JOINS) & (kind < _PART_LEAVES)
    moves = (batch == source) & ((index == i) | part & (index < i) | (kind >= _ONE_LEAVES))
    trial = tl.where(moves, b, batch + ((kind >= _PART_JOINS) & (batch >= b)).to(tl.int32))
    trial = tl.where((kind < _SWAP) & (index == j), a, trial)
    size, start = tl.load(sizes + index, real, 0.0), tl.load(starts + index, real, 0.0)
    return load_jobs(jobs, index, real, tl.float32), batch, size, start, trial


@triton.jit
def _after(trial: tl.tensor, size: tl.tensor, start: tl.tensor, change: tl.tuple) -> tl.tuple:
    """(The jobs' sizes after the move, how much later they start)."""
    a, b, size_a, size_b, start_a, start_b, grow_a, grow_b = change
    base = tl.where(trial == a, start_a, tl.where(trial == b, start_b, start))
    delay = tl.where(trial > a, grow_a, 0.0) + tl.where(trial > b, grow_b, 0.0)
    return tl.where(trial == a, size_a, tl.where(trial == b, size_b, size)), base - start + delay


@triton.jit(do_not_specialize=["count", "max_batch", "steps", "seed"])
def moves_kernel(
    jobs: tl.tensor,  # [count, 8] float64
    states: tl.tensor,  # [C, 2, count] float32, scratch: the size and start of each job's batch
    scores: tl.tensor,  # [C, 3] float32: met, total and temperature
    plans: tl.tensor,  # [C, count] int32, in and out
    bests: tl.tensor,  # the same
    count: tl.int32,
    max_batch: tl.int32,
    steps: tl.int32,
    seed: tl.int32,
    weight: tl.float32,
    begin: tl.float32,
    pace: tl.float32,
    tile: tl.constexpr,
) -> None:
    row, lane = tl.program_id(0).to(tl.int64), tl.arange(0, tile)
    batches, sizes = plans + row * count, states + 2 * row * count
    starts = sizes + count
    chain = jobs, batches, sizes, starts, count
    met, total = tl.load(scores + 3 * row), tl.load(scores + 3 * row + 1)
    heat = tl.load(scores + 3 * row + 2)
    first_met, first_total = tl.maximum(met, _TINY), tl.maximum(total, _TINY)
    zero = met * 0
    lowest = zero  # energy is relative to the start, for precision
    scales = tl.sum((((count - 1) >> tl.arange(0, 32)) > 0).to(tl.int32), 0)
    key = chain_key(seed, row)
    step = steps * 0
    while step < steps:
        word0, word1 = mix(key + 2 * step.to(tl.uint32)), mix(key + 2 * step.to(tl.uint32) + 1)
        kind = (word0 & 255).to(tl.int32)
        kind = tl.where((max_batch == 1) & (kind >= _SOLO_SWAP), _CARRY, kind)
        i = ((word0 >> 16).to(tl.int64) * count >> 16).to(tl.int32)
        source = tl.load(batches + i)
        first = tl.where((word1 >> 2 & 3) == 0, 0, count)
        while first < count:
            in_source = tl.load(batches + first + lane, first + lane < count, -1) == source
            i = _highest(i, in_source, first + lane)
            first += tile
        reach = 1 << ((word1 >> 8 & 255).to(tl.int32) * scales >> 8)
        distance = reach + ((word1 >> 16).to(tl.int32) & reach - 1)
        j = tl.abs(tl.where((word1 & 1) != 0, i + distance, i - distance))
        j = tl.where(j < count, j, tl.abs(2 * count - 2 - j))
        target, fresh = tl.load(batches + j), kind >= _PART_JOINS
        after = fresh & ((word1 & 2) != 0)
        b = target + after.to(tl.int32)
        a = source + (fresh & (source >= b)).to(tl.int32)
        move = i, j, kind, source, a, b

        length_a, length_b, size_a, size_b, first = zero, zero, zero, zero, count * 0
        while first < count:
            job, batch, size, start, trial = _tile(chain, move, first, tile)
            length_a = _highest(length_a, batch == source, job[0] + job[1] * size)
            length_b = _highest(length_b, batch == target, job[0] + job[1] * size)
            size_a += tl.sum((trial == a).to(tl.float32), 0)
            size_b += tl.sum((trial == b).to(tl.float32), 0)
            first += tile
        possible = (a != b) & (size_b <= max_batch)
        new_a, new_b, first = zero, zero, tl.where(possible, 0, count)
        while first < count:
            job, batch, size, start, trial = _tile(chain, move, first, tile)
            new_a = _highest(new_a, trial == a, job[0] + job[1] * size_a)
            new_b = _highest(new_b, trial == b, job[0] + job[1] * size_b)
            first += tile
        start_a, start_b = tl.load(starts + i), tl.load(starts + j) + tl.where(after, length_b, 0.0)
        grow_a, grow_b = new_a - length_a, new_b - tl.where(fresh, 0.0, length_b)
        change = a, b, size_a, size_b, start_a, start_b, grow_a, grow_b

        rise, gain, first = zero, zero, tl.where(possible, 0, count)
        while first < count:
            job, batch, size, start, trial = _tile(chain, move, first, tile)
            new_size, delay = _after(trial, size, start, change)
            rise += tl.sum(delay + job[1] * (new_size - size), 0)
            now_met = on_time(job, tl.maximum(start + delay, 0.0), new_size).to(tl.float32)
            gain += tl.sum(now_met - on_time(job, start, size).to(tl.float32), 0)
            first += tile

        credit = _CREDIT + tl.where(kind < _SWAP, 0.0, tl.load(sizes + i))
        cooling = begin + pace * step
        noise = -tl.log(((word0 >> 8 & 255).to(tl.float32) + 0.5) / 256)
        earned = weight * tl.minimum(gain, credit) / tl.maximum(met, 0.5)
        if possible & (rise < total * (earned + heat * cooling * cooling * noise)):
            met, total, first = met + gain, total + rise, count * 0
            now = tl.log(total / first_total) - weight * tl.log(tl.maximum(met, _TINY) / first_met)
            saved = tl.where(now < lowest, count, 0)
            tl.debug_barrier()  # every thread has read what it needs of the old plan
            while first < count:
                job, batch, size, start, trial = _tile(chain, move, first, tile)
                new_size, delay = _after(trial, size, start, change)
                index, real = first + lane, first + lane < count
                tl.debug_barrier()
                tl.store(batches + index, trial, real)
                tl.store(sizes + index, new_size, real)
                tl.store(starts + index, tl.maximum(start + delay, 0.0), real)
                tl.store(bests + row * count + index, trial, index < saved)
                first += tile
            lowest = tl.minimum(lowest, now)
            tl.debug_barrier()
        step += 1
