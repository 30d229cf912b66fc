"""The chain of `reference.anneal`, fused: one program runs one chain for many steps.

Jobs never move between lanes. Each keeps the number, size and start of its batch in registers,
and a move rewrites those under a mask, so a step is a few reductions with no gather or scan.
Batch numbers only keep their order here (a new batch raises the later ones); the wrapper closes
the gaps. Times are float32, which can misjudge a move but cannot break a plan: the numbers and
sizes are whole, and a move that overfills a batch is refused on them.
"""

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton.jobs import load_jobs, mix, on_time

# (jobs per program, warps). A few fixed widths, so that a changing N does not recompile.
BLOCKS = ((64, 1), (256, 2), (1024, 8), (2048, 8))
RESIDENT = {64: 8, 256: 8, 1024: 2, 2048: 1}  # programs that a multiprocessor's registers hold

_SWAP, _SOLO_SWAP = tl.constexpr(moves.SWAP), tl.constexpr(moves.SOLO_SWAP)
_ONE_JOINS, _PART_JOINS = tl.constexpr(moves.ONE_JOINS), tl.constexpr(moves.PART_JOINS)
_PART_LEAVES, _ONE_LEAVES = tl.constexpr(moves.PART_LEAVES), tl.constexpr(moves.ONE_LEAVES)
_CARRY, _CREDIT = tl.constexpr(moves.CARRY), tl.constexpr(moves.CREDIT)
_ROW_STRIDE = tl.constexpr(moves.ROW_STRIDE)
_JOB_COLUMNS, _TINY = tl.constexpr(problem.JOB_COLUMNS), tl.constexpr(problem.TINY)


@triton.jit
def _highest(mask: tl.tensor, values: tl.tensor) -> tl.tensor:
    return tl.max(tl.where(mask, values, 0), 0)


@triton.jit(do_not_specialize=["padded", "chains", "steps", "seed"])
def anneal_kernel(
    jobs: tl.tensor,  # [P, padded, 8] float64
    limits: tl.tensor,  # [P, 3] float32: count, max_batch, price
    states: tl.tensor,  # [P * chains, 2, padded] float32, in and out: each job's size, start
    scores: tl.tensor,  # [P * chains, 4] float32, in and out: met, total, heat, best energy
    batches: tl.tensor,  # [P * chains, padded] int32, in and out
    bests: tl.tensor,  # the same, preset to the starting plans
    padded: tl.int32,
    chains: tl.int32,
    steps: tl.int32,
    seed: tl.int32,
    weight: tl.float32,
    begin: tl.float32,
    pace: tl.float32,
    block: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    group = row // chains
    count = tl.load(limits + 3 * group).to(tl.int32)
    max_batch = tl.load(limits + 3 * group + 1)
    price = tl.load(limits + 3 * group + 2)
    index = tl.arange(0, block)
    real = index < count
    job = load_jobs(jobs + group * padded * _JOB_COLUMNS, index, real, tl.float32)
    batch = tl.load(batches + row * padded + index, real, -1)
    size = tl.load(states + 2 * row * padded + index, real, 0.0)
    start = tl.load(states + (2 * row + 1) * padded + index, real, 0.0)
    met = tl.load(scores + 4 * row)
    total = tl.load(scores + 4 * row + 1)
    heat = tl.load(scores + 4 * row + 2)

    own_met = tl.sum(on_time(job, start, size).to(tl.int32), 0)
    first_met, first_total = tl.maximum(met, _TINY), tl.maximum(total, _TINY)
    lowest = tl.load(scores + 4 * row + 3)  # energy is relative to the start, for precision
    scales = tl.sum(((1 << tl.arange(0, 16)) < count).to(tl.int32), 0)
    counter = mix((seed + row * _ROW_STRIDE).to(tl.uint32))
    steps = tl.where(count > 1, steps, 0)
    step = 0
    while step < steps:
        word0, word1 = mix(counter), mix(counter + 1)
        counter += 2
        kind = (word0 & 255).to(tl.int32)
        kind = tl.where((max_batch == 1) & (kind >= _SOLO_SWAP), _CARRY, kind)
        swap, fresh = kind < _SWAP, kind >= _PART_JOINS
        part = (kind >= _ONE_JOINS) & (kind < _PART_LEAVES)
        after = fresh & ((word1 & 2) != 0)

        i = (word0 >> 16).to(tl.int32) * count >> 16
        source = _highest(index == i, batch)
        in_source = batch == source
        i = tl.where((word1 >> 2 & 3) != 0, i, _highest(in_source, index))
        reach = 1 << ((word1 >> 8 & 255).to(tl.int32) * scales >> 8)
        distance = reach + ((word1 >> 16).to(tl.int32) & reach - 1)
        j = tl.abs(tl.where((word1 & 1) != 0, i + distance, i - distance))
        j = tl.where(j < count, j, tl.abs(2 * count - 2 - j))
        target = _highest(index == j, batch)
        in_target = batch == target

        cost = job[0] + job[1] * size
        length_a, length_b = _highest(in_source, cost), _highest(in_target, cost)
        start_a = _highest(in_source, start)
        start_b = _highest(in_target, start) + tl.where(after, length_b, 0.0)
        credit = _CREDIT + tl.where(swap, 0.0, _highest(in_source, size))

        movers = in_source & ((index == i) | part & (index < i) | (kind >= _ONE_LEAVES))
        b = target + after.to(tl.int32)
        a = source + (fresh & (source >= b)).to(tl.int32)
        trial = tl.where(movers, b, batch + (fresh & (batch >= b)).to(tl.int32))
        trial = tl.where(swap & (index == j), a, trial)
        in_a, in_b = trial == a, trial == b
        both = tl.sum(in_a.to(tl.int32) + (in_b.to(tl.int32) << 16), 0)
        size_a, size_b = (both & 0xFFFF).to(tl.float32), (both >> 16).to(tl.float32)

        new_size = tl.where(in_a, size_a, tl.where(in_b, size_b, size))
        new_cost = job[0] + job[1] * new_size
        grow_a = _highest(in_a, new_cost) - length_a
        grow_b = _highest(in_b, new_cost) - tl.where(fresh, 0.0, length_b)
        base = tl.where(in_a, start_a, tl.where(in_b, start_b, start))
        delay = tl.where(trial > a, grow_a, 0.0) + tl.where(trial > b, grow_b, 0.0)
        new_start = tl.maximum(base + delay, 0.0)
        rise = tl.sum(base - start + delay + job[1] * (new_size - size), 0)
        rise += price * (grow_a + grow_b)
        gain = tl.sum(on_time(job, new_start, new_size).to(tl.int32), 0) - own_met

        cooling = begin + pace * step
        noise = -tl.log(((word0 >> 8 & 255).to(tl.float32) + 0.5) / 256)
        earned = weight * tl.minimum(gain.to(tl.float32), credit) / tl.maximum(met, 0.5)
        passes = rise < total * (earned + heat * cooling * cooling * noise)
        if passes & (a != b) & (size_b <= max_batch):
            batch, size, start = trial, new_size, new_start
            own_met += gain
            met += gain
            total += rise
            now = tl.log(total / first_total) - weight * tl.log(tl.maximum(met, _TINY) / first_met)
            if now < lowest:
                lowest = now
                tl.store(bests + row * padded + index, batch, real)
        step += 1
    now = tl.log(total / first_total) - weight * tl.log(tl.maximum(met, _TINY) / first_met)
    tl.debug_barrier()
    tl.store(batches + row * padded + index, batch, real)
    tl.store(states + 2 * row * padded + index, size, real)
    tl.store(states + (2 * row + 1) * padded + index, start, real)
    tl.store(scores + 4 * row, met)
    tl.store(scores + 4 * row + 1, total)
    tl.store(scores + 4 * row + 3, lowest - now)
