"""The published policies that `anneal` is compared with, as compiled step rules.

They share the planner's table, its length predictions and its latency model.
"""

from typing import NamedTuple

from gpusa_kernels import engine as col
from gpusa_kernels.cpu import batch as batches
from gpusa_kernels.cpu.batch import (
    CHUNK,
    CHUNKED,
    EVICTED,
    PAUSED,
    PROMPTS,
    STREAMS,
    Batch,
    members,
)
from gpusa_kernels.cpu.jit import Array, hot, inlined
from gpusa_kernels.cpu.online import books
from gpusa_kernels.cpu.online.lengths import length_at
from gpusa_kernels.engine import ADMITTED, HOPEFUL, NEVER, RELEGATED, URGENT, Engine

POLICIES = "fcfs", "sjf", "edf", "qoserve", "scorpio", "classic", "anneal"
FCFS, SJF, EDF, QOSERVE, SCORPIO, CLASSIC, ANNEAL = range(len(POLICIES))

QOSERVE_ALPHA_MS = 8.0
LEAST_CHUNKS = 128, 2048  # QoServe's least chunk lies between these
UNPLANNED = 1e9  # under `classic`, keys from here up are of arrivals since the last plan
# Columns that the planner's rule alone needs, so a rival keeps its own values there.
ADMITTED_AT, CREDIT = col.SHORT, col.LONG


class Rival(NamedTuple):
    kind: int
    alpha_ms: float  # QoServe adds this to a deadline for each prompt token left
    least_chunk: float  # QoServe's step takes this much prefill, however little slack there is


def least_chunk(engine: Engine) -> float:
    """Large enough that the fixed cost of a prefill step is about an eighth of it."""
    overhead = max(engine.prefill_fixed - engine.decode_fixed, 0) + engine.per_chunk
    tokens = 7 * overhead / max(engine.per_token + engine.per_mean_chunk, 1e-9)
    return float(min(max(round(tokens), LEAST_CHUNKS[0]), LEAST_CHUNKS[1]))


@hot
def decide(
    batch: Batch, engine: Engine, rival: Rival, quantiles: Array, now: float, usual_ms: float
) -> tuple[float, float]:
    """As the planner's `decide`. `usual_ms` is how long steps have been taking."""
    free, residents = _make_room(batch, engine)
    decodes = context = 0.0
    tightest = _tightest_tpot(batch) if rival.kind == SCORPIO else NEVER
    for row in members(batch, STREAMS):
        request = batch.table[row]
        # SCORPIO decodes a stream in the share of steps that its TPOT needs. Others, in all.
        request[CREDIT] += _share(request, tightest)
        request[PAUSED] = request[CREDIT] < 1
        if not request[PAUSED]:
            request[CREDIT] -= 1
            decodes, context = decodes + 1, context + batches.context(request)
    batch.sizes[CHUNKED] = 0
    if not batch.sizes[PROMPTS]:
        return decodes, context

    decoding, spare = batches.decode_ms(engine, decodes, context), NEVER
    if rival.kind in (QOSERVE, SCORPIO):
        rank(batch, engine, rival, now, usual_ms)
    if rival.kind == QOSERVE:
        spare = _least_slack(batch, engine, quantiles, now, decoding)
    tokens = 0.0
    for row in members(batch, PROMPTS):
        request = batch.table[row]
        if not request[col.RESIDENT]:
            if residents >= engine.slots:
                continue
            decoding += engine.per_decode + engine.per_context * batches.context(request)
            capped = rival.kind == SCORPIO and decoding > min(tightest, request[col.SLO_TPOT])
            if residents and (batches.memory(request) > free or capped):
                if decodes or tokens:
                    break
                continue  # to a prompt that has begun, since nothing else would free memory
        fits = max(batches.chunk_within(engine, request, spare), rival.least_chunk - tokens)
        request[CHUNK] = min(request[col.LEFT], engine.token_budget - decodes - tokens, fits)
        if request[CHUNK] < 1:
            break
        batches.append(batch, CHUNKED, row)
        tokens += request[CHUNK]
        spare -= batches.chunk_ms(engine, request, request[CHUNK])
        if not request[col.RESIDENT]:
            residents, free = residents + 1, free - batches.memory(request)
            request[ADMITTED_AT], request[CREDIT] = now + 1e-4 * batch.sizes[CHUNKED], 0
    if rival.kind != QOSERVE:  # a prompt that has begun goes on, as in vLLM
        for row in members(batch, CHUNKED):
            batches.requeue(batch, row, ADMITTED, batch.table[row, ADMITTED_AT])
    return decodes, context


@hot
def place(batch: Batch, engine: Engine, rival: Rival, row: int) -> None:
    """Queue an arrival, under the policies whose order does not change with time."""
    request = batch.table[row]
    key = request[col.ARRIVED]
    if rival.kind == SJF:  # the shortest predicted run, alone on the engine
        token_ms = batches.decode_ms(engine, 1.0, request[col.INPUT] + request[col.MEAN] / 2)
        key = batches.chunk_ms(engine, request, request[col.LEFT]) + request[col.MEAN] * token_ms
    elif rival.kind == EDF:  # llm-d's: requests with no TTFT SLO go last
        key += min(request[col.SLO_TTFT], 1e12)
    elif rival.kind == CLASSIC:
        key += UNPLANNED
    batches.requeue(batch, row, HOPEFUL, key + 1e-6 * request[books.SERIAL])


@hot
def rank(batch: Batch, engine: Engine, rival: Rival, now: float, usual_ms: float) -> None:
    """Sort the prompts for QoServe or SCORPIO. Both put last those that cannot be on time."""
    table, prompts = batch.table, members(batch, PROMPTS)
    for row in prompts:
        request = table[row]
        if rival.kind == QOSERVE:
            deadline = min(request[col.SLO_TTFT], request[col.SLO_E2E], 1e9)
            request[col.KEY] = request[col.ARRIVED] + deadline + rival.alpha_ms * request[col.LEFT]
            late = not request[col.GENERATED] and _latest_start(engine, request, usual_ms) < now
            request[col.STANDING] = RELEGATED if late else HOPEFUL
        elif request[col.STANDING] == HOPEFUL:
            request[col.KEY] = _latest_start(engine, request, usual_ms)
    _sort(batch)
    if rival.kind == SCORPIO:  # where it would reject a request, that request goes last
        for row in prompts:
            if table[row, col.STANDING] == HOPEFUL and table[row, col.KEY] < now:
                table[row, col.STANDING] = RELEGATED
            elif table[row, col.STANDING] != RELEGATED:
                now += batches.chunk_ms(engine, table[row], table[row, col.LEFT])
        _sort(batch)


@inlined
def _sort(batch: Batch) -> None:
    prompts, batch.sizes[PROMPTS] = members(batch, PROMPTS), 0
    for row in prompts:
        batches.enqueue(batch, row)


@inlined
def _latest_start(engine: Engine, request: Array, usual_ms: float) -> float:
    allowed = min(request[col.SLO_TTFT], request[col.SLO_E2E] - request[col.MEAN] * usual_ms, 1e12)
    prefill = engine.prefill_fixed + batches.chunk_ms(engine, request, request[col.LEFT])
    return request[col.ARRIVED] + allowed - prefill


@inlined
def _make_room(batch: Batch, engine: Engine) -> tuple[float, float]:
    """Evict the newest until the rest fit, as vLLM does. Returns (free KV tokens, residents)."""
    batch.sizes[EVICTED] = 0
    while True:
        free, residents, newest, latest = engine.kv_tokens, 0.0, 0, -NEVER
        for kind in (STREAMS, PROMPTS):
            for row in members(batch, kind):
                request = batch.table[row]
                if request[col.RESIDENT]:
                    free, residents = free - batches.memory(request), residents + 1
                    if request[ADMITTED_AT] > latest:
                        newest, latest = int(row), request[ADMITTED_AT]
        if free >= 0:
            return free, residents
        batches.append(batch, EVICTED, newest)
        batches.evict(batch, newest)
        batches.requeue(batch, newest, URGENT, latest)


@inlined
def _least_slack(
    batch: Batch, engine: Engine, quantiles: Array, now: float, decoding: float
) -> float:
    """The prefill that a step may take before a stream that can still be on time falls behind."""
    least, quick = NEVER, min(decoding, 1.5 * engine.decode_fixed)
    for row in members(batch, STREAMS):
        request = batch.table[row]
        made, first = request[col.GENERATED], request[col.FIRST_TOKEN]
        slack = first + request[col.SLO_TPOT] * made - now
        if slack < least and first - request[col.ARRIVED] <= request[col.SLO_TTFT]:
            pool = quantiles[int(request[books.LENGTHS])]
            rest = length_at(pool, request[books.HINT], request[books.CAP], made, 0.5) - made
            if rest * quick <= slack + request[col.SLO_TPOT] * (rest - 1):
                least = slack
    return least - decoding - max(engine.prefill_fixed - engine.decode_fixed, 0) - engine.margin_ms


@inlined
def _tightest_tpot(batch: Batch) -> float:
    tightest = NEVER
    for row in members(batch, STREAMS):
        tightest = min(tightest, batch.table[row, col.SLO_TPOT])
    return tightest


@inlined
def _share(request: Array, tightest: float) -> float:
    """A stream with no TPOT SLO is never held back, since it may have an end-to-end one."""
    tpot = request[col.SLO_TPOT]
    return tightest / tpot if 0 < tightest < tpot < NEVER else 1.0
