"""`gpusa_kernels.pairs`, fused: a crew of programs runs one plan for many rounds.

A round has two phases, a survey of the batches and a deal of the pairs, and each has a part for
every tile of jobs. The plan and its batches' times stay in global memory, which is small enough to
stay in cache. So one compiled width serves any number of jobs.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from gpusa_kernels import moves, problem
from gpusa_kernels.triton import crews, surveys
from gpusa_kernels.triton.dealing import deal
from gpusa_kernels.triton.jobs import mix
from gpusa_kernels.triton.surveys import ORDER, record


class Block(NamedTuple):
    jobs: int  # in a pair
    tile: int  # jobs that a program deals at once
    warps: int  # one wherever a pair fits, since a scan across warps needs barriers
    resident: int  # programs that a multiprocessor's registers hold

    @property
    def surveyed(self) -> int:
        """Batches at which a survey takes as long as the rest of a round, by instruction counts."""
        return 100 * self.jobs

    def parts(self, batches: int) -> int:
        return -(-batches * self.jobs // (2 * self.tile))


BLOCKS = Block(16, 32, 1, 16), Block(32, 32, 1, 16), Block(64, 64, 1, 12), Block(256, 256, 4, 3)

_BOARD, _STATE_ROWS = tl.constexpr(crews.BOARD), tl.constexpr(surveys.STATE_ROWS)
_ROW_STRIDE, _MET_LEVELS = tl.constexpr(moves.ROW_STRIDE), tl.constexpr(moves.MET_LEVELS)
_BY_TIME = tl.constexpr(moves.BY_TIME)
_SOFTNESS, _SIZE_SOFTNESS = tl.constexpr(moves.SOFTNESS), tl.constexpr(moves.SIZE_SOFTNESS)
_JOB_COLUMNS, _TERM_COLUMNS = tl.constexpr(problem.JOB_COLUMNS), tl.constexpr(problem.TERM_COLUMNS)


@triton.jit
def _pairs(state: tl.tensor, count: tl.tensor, pair: tl.tensor, word: tl.tensor) -> tl.tuple:
    """(a batch, its partner, whether the round has such a pair)."""
    reach = 1 << (word >> 8 & 3).to(tl.int32)
    distance = reach + ((word >> 10).to(tl.int32) & reach - 1)
    distance = (distance - 1) % tl.maximum(count // 2, 1) + 1
    offset = (word >> 16).to(tl.int32) % (2 * distance)
    pair += tl.minimum(offset, distance)  # so many would begin before the first batch
    at = pair // distance * 2 * distance + pair % distance - offset
    busy = at + distance < count
    a = tl.load(state + ORDER * count + at, busy, 0.0).to(tl.int32)
    return a, tl.load(state + ORDER * count + at + distance, busy, 0.0).to(tl.int32), busy


@triton.jit(do_not_specialize=["padded", "count", "width", "chains", "crew", "steps", "seed"])
def repartition_kernel(
    jobs: tl.tensor,  # [P, padded, 8] float64
    terms: tl.tensor,  # [P, 5] float64
    heats: tl.tensor,  # [P * chains] float64
    seats: tl.tensor,  # [P * chains, count, width] int32, in and out
    state: tl.tensor,  # [P * chains, STATE_ROWS, count] out; its type is that of all the sums
    boards: tl.tensor,  # [P * chains, BOARD] int64, zeros
    padded: tl.int32,
    count: tl.int32,
    width: tl.int32,
    chains: tl.int32,
    crew: tl.int32,  # programs for each chain
    steps: tl.int32,
    seed: tl.int32,
    weight: tl.float32,
    begin: tl.float32,
    pace: tl.float32,
    block: tl.constexpr,
    tile: tl.constexpr,
) -> None:
    row = (tl.program_id(0) // crew).to(tl.int64)
    dtype: tl.constexpr = state.dtype.element_ty
    pairs: tl.constexpr = tile // block  # in a part
    jobs += row // chains * padded * _JOB_COLUMNS
    terms += row // chains * _TERM_COLUMNS
    seats += row * count * width
    state += row * count * _STATE_ROWS
    shape, board, heat = (padded, count, width), boards + row * _BOARD, tl.load(heats + row)
    jobs_in, max_batch = tl.load(terms).to(dtype), tl.load(terms + 1).to(tl.int32)
    waiting, key = jobs_in + tl.load(terms + 4).to(dtype), (seed + row * _ROW_STRIDE).to(tl.uint32)
    hot, quantum = jobs_in * 0, jobs_in * 0

    # The first phase measures the batches. Then come the rounds, and a last survey.
    parts = tl.cdiv(count, 2 * pairs)
    tickets = parts * (2 * steps + 2)
    ticket = crews.draw(board, crew, parts, tickets, crew * 0 - 1)
    while ticket < tickets:
        phase, part = ticket // parts, ticket % parts
        step, k = tl.maximum(phase - 1, 0) // 2, part * 2 * pairs + tl.arange(0, 2 * pairs)[:, None]
        counter = mix(mix(key) + step.to(tl.uint32))
        if phase == 0:
            index, job = surveys.members(jobs, seats, shape, k, block, dtype)
            record(state, count, k, k < count, index, index < padded, job)
        elif phase % 2 == 1:
            by_time = (mix(counter) & 255) < _BY_TIME
            start = surveys.survey(state, shape, k, by_time, waiting, block)
            if (step == 0) | (step == steps):
                seated = surveys.members(jobs, seats, shape, k, block, dtype)
                surveys.score(terms, state, shape, k, start, seated)
        else:
            if quantum == 0:
                hot, quantum = surveys.scales(state, count, jobs_in, weight)
            cooling = heat.to(dtype) * (begin + pace * step)
            levels = _MET_LEVELS * tl.minimum(weight, 1.0)
            prices = hot * cooling, quantum, levels, _SOFTNESS * cooling, _SIZE_SOFTNESS * cooling
            both = _pairs(state, count, part * pairs + tl.arange(0, pairs)[:, None], mix(counter))
            deal(jobs, seats, state, shape, both, max_batch, prices, counter, block)
        ticket = crews.draw(board, crew, parts, tickets, ticket)
