"""Batched scoring: one program per plan walks the order in tiles, in float64."""

import triton
import triton.language as tl

from gpusa_kernels.batches.triton.jobs import load_jobs, on_time

TILE, WARPS = 256, 4


@triton.jit
def _max_within(
    left: tl.tensor, left_head: tl.tensor, right: tl.tensor, head: tl.tensor
) -> tl.tuple:
    return tl.where(head != 0, right, tl.maximum(left, right)), left_head | head


@triton.jit(do_not_specialize=["count"])
def score_kernel(
    jobs: tl.tensor,  # [count, 8] float64
    orders: tl.tensor,  # [C, count] int32, the job at each position
    numbers: tl.tensor,  # [C, count] int32, the batch at each position
    sizes: tl.tensor,  # [C, count] int32, of each batch
    results: tl.tensor,  # [C, 2] float64: the jobs on time, and the sum of start + cost
    count: tl.int32,
    tile: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, tile)
    clock = tl.zeros((), tl.float64)  # start of the batch that is open at the tile's edge
    longest = tl.zeros((), tl.float64)  # its highest cost so far
    total = tl.zeros((tile,), tl.float64)
    met = tl.zeros((tile,), tl.int32)
    first = 0
    while first < count:
        position = first + lane
        real = position < count
        at = row * count + position
        number = tl.load(numbers + at, real, 0)
        head = number != tl.load(numbers + at - 1, real & (position > 0), -1)
        tail = number != tl.load(numbers + at + 1, position + 1 < count, -1)
        size = tl.load(sizes + row * count + number, real, 0).to(tl.float64)
        job = load_jobs(jobs, tl.load(orders + at, real, 0), real, tl.float64)
        cost = job[0] + job[1] * size

        seeded = tl.where((lane == 0) & ~head, tl.maximum(cost, longest), cost)
        highest, _ = tl.associative_scan((seeded, head.to(tl.int32)), 0, _max_within)
        length = tl.where(tail & real, highest, 0.0)
        start = clock + (tl.cumsum(length, 0) - length)
        total += tl.where(real, start + cost, 0.0)
        met += (real & on_time(job, start, size)).to(tl.int32)

        clock += tl.sum(length, 0)
        longest = tl.sum(tl.where(lane == tile - 1, highest, 0.0), 0)
        first += tile
    tl.store(results + 2 * row, tl.sum(met, 0).to(tl.float64))
    tl.store(results + 2 * row + 1, tl.sum(total, 0))
