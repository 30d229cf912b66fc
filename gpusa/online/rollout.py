"""Play an admission order and a limit forward, in expectation.

Each request is split into equally likely output lengths that leave the batch separately. The
engine advances a tick of several steps at a time: it admits what the limit allows, pays for those
prefills, then decodes. So a prefill's harm to every running request's TPOT is in the result.
"""

from typing import NamedTuple

import numpy as np
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import compiled, inlined
from gpusa_kernels.cpu.starts import replace_least
from gpusa_kernels.problem import FOREVER

from gpusa.checks import Array
from gpusa.online.lengths import SAMPLES
from gpusa.online.snapshot import (
    ARRIVED,
    FIRST_TOKEN,
    GENERATED,
    INPUT,
    PREFILLED,
    SLO_E2E,
    SLO_TPOT,
    SLO_TTFT,
)

TICKS = 4096  # past this many, whoever is left is admitted at once
LONGEST = 250  # ticks; a longer request is scored as if it ended there
DOUBT = 0.2  # an SLO counts in part when the margin is within this share of the time predicted


class World(NamedTuple):
    """Rows are the running requests, then the waiting ones, then expected arrivals."""

    table: Array
    remaining: Array  # [rows, SAMPLES]
    work: Array  # [rows]
    running: int
    waiting: int
    coefficients: Array  # model.prefill + model.decode
    slots: float
    token_budget: float
    kv_tokens: float  # that all running requests may hold
    tick: float  # steps
    behind: float  # waiting requests that were left out, and go after these


class Hold(NamedTuple):
    """For `steps` steps, requests of more work than `cheap` start only while under `limit` run."""

    limit: int
    steps: float
    cheap: float = 0.0


@compiled
def play(world: World, order: Array, hold: Hold) -> tuple[float, float, Array, Array]:
    """Admit the waiting in `order`, under the `hold` and then under the slots alone.

    Returns (expected met, expected summed latency, each row's tick of admission, and the clock
    [ticks, 2] at the start and end of each tick's decoding).
    """
    table, rows, known = world.table, len(world.table), world.running + world.waiting
    per_token, per_prefill, per_mean, per_pass = world.coefficients[:4]
    per_context, per_decode, per_length, per_step = world.coefficients[4:]
    extra = max(per_pass - per_step, 0.0)
    leaving, clock = np.zeros((TICKS + LONGEST + 2, 2)), np.empty((TICKS + LONGEST + 2, 2))
    admitted, first = np.empty(rows, np.int64), table[:, FIRST_TOKEN].copy()

    # An arrival passes the waiting requests that cost more, unless they were put ahead of cheaper.
    rank = np.full(world.waiting + 1, FOREVER)
    for k in range(world.waiting - 1, -1, -1):
        rank[k] = min(rank[k + 1], world.work[world.running + order[k]])
    keys, heap, queued = np.empty(rows - known + 1), np.empty(rows - known + 1, np.int64), 0

    now = active = context = total = 0.0
    taken, coming, tick, last = 0, known, 0, 0
    while taken < known or coming < rows or queued or tick <= last:
        flush = tick >= TICKS
        if active < 0.01 and taken == known and not queued and coming < rows:
            now = max(now, table[coming, ARRIVED])
        while coming < rows and (table[coming, ARRIVED] <= now or flush):
            now = max(now, table[coming, ARRIVED])
            _push(keys, heap, queued, world.work[coming], coming)
            coming, queued = coming + 1, queued + 1

        holding, tokens = tick * world.tick < hold.steps, 0.0
        while taken < known or queued:
            i = taken
            if taken >= world.running:
                arrival = queued and keys[0] < rank[taken - world.running]
                i = heap[0] if arrival else world.running + order[taken - world.running]
                fits = active < 0.5 or context + table[i, INPUT] <= world.kv_tokens
                bound = hold.limit if holding and world.work[i] > hold.cheap else world.slots
                room = active + 0.5 < bound and tokens < world.tick * world.token_budget
                if not (flush or (fits and room)):
                    break
            if i < known:
                taken += 1
            else:
                queued -= 1
                replace_least(keys, heap, queued, keys[queued], heap[queued])
            if table[i, GENERATED] == 0:
                own = max(table[i, INPUT] - table[i, PREFILLED], 1.0)
                passes = max(own / world.token_budget, 0.0 if tokens else 1.0)
                now += per_token * own + per_prefill
                now += passes * (extra + per_mean * min(own, world.token_budget))
                first[i], tokens = now, tokens + own
            admitted[i], active = tick, active + 1
            for k in range(SAMPLES):
                end = tick + int(min(world.remaining[i, k] / world.tick, LONGEST))
                held = (table[i, INPUT] + table[i, GENERATED] + world.remaining[i, k] / 2) / SAMPLES
                leaving[end, 0] += 1 / SAMPLES
                leaving[end, 1] += held
                context, last = context + held, max(last, end)
            if i < known and taken == known:
                total += world.behind * now

        size, length = active - leaving[tick, 0] / 2, max(context - leaving[tick, 1] / 2, 0.0)
        fixed = (per_length * length / max(size, 1e-9) + per_step) * min(1.0, 2 * size)
        clock[tick, 0] = now
        now += world.tick * (per_context * length + per_decode * size + fixed)
        clock[tick, 1] = now
        active, context, tick = active - leaving[tick, 0], context - leaving[tick, 1], tick + 1

    met = 0.0
    for i in range(rows):
        in_time = first[i] - table[i, ARRIVED] <= table[i, SLO_TTFT]
        for k in range(SAMPLES):
            ends = _clock_at(clock, admitted[i] + min(world.remaining[i, k] / world.tick, LONGEST))
            tokens = table[i, GENERATED] + world.remaining[i, k] - 1
            due = min(
                table[i, ARRIVED] + table[i, SLO_E2E],
                first[i] + table[i, SLO_TPOT] * max(tokens, 1),
            )
            chance = 0.5 + (due - ends) / (DOUBT * (ends - max(first[i], 0.0)) + 1e-3)
            met += in_time * min(max(chance, 0.0), 1.0) / SAMPLES
            total += (ends - table[i, ARRIVED]) / SAMPLES
    return met, total, admitted, clock[:tick]


@inlined
def _push(keys: Array, heap: Array, size: int, key: float, row: int) -> None:
    while size and keys[(size - 1) // 2] > key:
        keys[size], heap[size] = keys[(size - 1) // 2], heap[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], heap[size] = key, row


@inlined
def _clock_at(clock: Array, ticks: float) -> float:
    tick = min(int(ticks), len(clock) - 1)
    return clock[tick, 0] + (clock[tick, 1] - clock[tick, 0]) * (ticks - tick)


@compiled
def as_jobs(world: World, order: Array, admitted: Array, clock: Array) -> tuple[Array, int]:
    """The waiting requests as jobs [waiting, JOB_COLUMNS] in batches of one, taken in `order`.

    The rollout fixes how fast the engine gets through work and how fast it decodes. A job's cost
    is then its work at that pace, and its latest start is the work admitted by the last tick at
    which it would still meet its SLOs. Also returns how many are late in `order` but need not be.
    """
    table, rows = world.table, world.running + order
    end = int(admitted[rows[-1]])
    done, work = np.zeros(end + 1), 0.0
    for i in rows:
        work += float(world.work[i])
        done[admitted[i]] = work
    for tick in range(end):
        done[tick + 1] = max(done[tick + 1], done[tick])
    pace = max((clock[end, 0] - clock[admitted[rows[0]], 0]) / work, 1.0)

    jobs, savable = np.zeros((len(rows), col.JOB_COLUMNS)), 0
    for k, i in enumerate(rows):
        long = min(world.remaining[i, 3 * SAMPLES // 4] / world.tick, LONGEST)
        low, high = -1, end + 1
        while high - low > 1:
            tick = (low + high) // 2
            first = clock[tick, 0] - table[i, ARRIVED]
            whole = _clock_at(clock, tick + long) - table[i, ARRIVED]
            if first <= table[i, SLO_TTFT] and whole <= table[i, SLO_E2E]:
                low = tick
            else:
                high = tick
        tick, tokens = min(max(low, 0), int(admitted[i])), world.remaining[i, SAMPLES // 2]
        decoding = _clock_at(clock, tick + min(tokens / world.tick, LONGEST)) - clock[tick, 0]
        latest = pace * (done[max(low, 0)] - world.work[i]) + 1e-6 if low < end else FOREVER
        if low < 0 or decoding > tokens * table[i, SLO_TPOT]:
            latest = -FOREVER
        savable += int(latest >= 0 and low < admitted[i])
        jobs[k, col.COST], jobs[k, col.MAX_SIZE] = pace * world.work[i], 1
        jobs[k, col.END_BY] = jobs[k, col.FIRST_BY] = latest
    return jobs, savable
