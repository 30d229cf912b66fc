"""The published policies that the step rule is compared with in the simulator.

They share its table, its length predictions and its latency model. All but FCFS, which defines
the bound on waiting, also keep that bound in the same way.
"""

from typing import NamedTuple

from gpusa_kernels.engine import bound, preemption
from gpusa_kernels.engine.costs import (
    Engine,
    Step,
    added_decode_ms,
    chunk_ms,
    chunk_within,
    context,
    decided_step,
    decode_ms,
    memory,
    prefill_ms,
    prefill_overhead_ms,
    running,
)
from gpusa_kernels.engine.lengths import Distributions, length_at
from gpusa_kernels.engine.rule import begin_step
from gpusa_kernels.engine.table import (
    ADMITTED,
    CHUNKED,
    DECODES,
    DEFERRED,
    DUE,
    NEVER,
    OWED,
    PREFILLS,
    Request,
    Table,
    append,
    members,
    sort_prefills,
)
from gpusa_kernels.jit import hot, inlined, internal, signed

POLICIES = "fcfs", "sjf", "edf", "qoserve", "scorpio", "classic", "anneal"
FCFS, SJF, EDF, QOSERVE, SCORPIO, CLASSIC, ANNEAL = range(len(POLICIES))

QOSERVE_ALPHA_MS = 8.0
LEAST_CHUNKS = 128, 2048  # QoServe's least chunk lies between these
NO_DEADLINE_MS = 1e10


class Rival(NamedTuple):
    kind: int
    alpha_ms: float  # QoServe adds this to a deadline for each prompt token left
    least_chunk: float  # QoServe's step takes this much prefill, however little slack there is
    max_wait_ms: float


def least_chunk(engine: Engine) -> float:
    """Large enough that the fixed cost of a prefill step is about an eighth of it."""
    overhead = max(engine.prefill_fixed - engine.decode_fixed, 0) + engine.per_chunk
    tokens = 7 * overhead / max(engine.per_token + engine.per_mean_chunk, 1e-9)
    return float(min(max(round(tokens), LEAST_CHUNKS[0]), LEAST_CHUNKS[1]))


@internal
def decide(
    table: Table, engine: Engine, rival: Rival, lengths: Distributions, now: float, usual_ms: float
) -> Step:
    """As `rule.decide`. `usual_ms` is how long steps have been taking."""
    begin_step(table, lengths)
    load, overdue = running(table, engine), False
    while load.held_tokens > engine.kv_tokens:
        load = preemption.evict(table, engine, _newest(table))
    if rival.kind != FCFS:
        overdue = bound.measure(table, engine, load, rival.max_wait_ms, now).overdue
        overdue |= table.totals[0].draining
    order(table, engine, rival, now, usual_ms)
    if overdue:
        load = preemption.make_room(table, engine, load, rival.max_wait_ms, now)

    slack_ms = tightest = NEVER
    if rival.kind == SCORPIO and not overdue:
        tightest = _pause_by_credit(table, now - bound.PLANNED_SHARE * rival.max_wait_ms)
        load = running(table, engine)
    decoding = decode_ms(engine, load.decodes, load.context_tokens)
    if rival.kind == QOSERVE and table.sizes[PREFILLS] and not overdue:
        slack_ms = _least_slack_ms(table, engine, lengths, now, decoding)

    residents, free, tokens = load.residents, engine.kv_tokens - load.held_tokens, 0.0
    budget = (engine.token_budget - load.decodes * (1 + engine.drafts)) // 1
    for row in members(table, PREFILLS):
        request = table.requests[row]
        if not request.resident:
            if residents >= engine.slots:
                continue
            decoding += added_decode_ms(engine, context(request))
            step = min(tightest, request.slo_tpot_ms) * engine.tokens_per_step
            capped = rival.kind == SCORPIO and decoding > step
            if residents and (memory(engine, request) > free or (capped and not overdue)):
                if load.decodes or tokens:
                    break
                continue  # to a request that has begun, since nothing else would free memory
        fits = max(chunk_within(engine, request, slack_ms), rival.least_chunk - tokens)
        request.chunk = min(request.prefill_left, budget - tokens, fits)
        if request.chunk < 1:
            break
        append(table, CHUNKED, row)
        tokens += request.chunk
        slack_ms -= chunk_ms(engine, request, request.chunk)
        if not request.resident:
            residents, free = residents + 1, free - memory(engine, request)
    step = decided_step(table, engine, load)
    bound.note_waste(table, engine, load, step)
    return step


@hot
def order(table: Table, engine: Engine, rival: Rival, now: float, usual_ms: float) -> None:
    """Sort the prefill requests. QoServe and SCORPIO put last those that cannot be on time."""
    for row in members(table, PREFILLS):
        request = table.requests[row]
        request.rank, begun = 0.0, request.started and rival.kind != QOSERVE
        if begun and request.resident:  # it goes on, as in vLLM
            request.rank, request.status, request.key = -NEVER, ADMITTED, request.admitted_ms
        elif bound.promote(request, rival.max_wait_ms):
            continue
        elif begun:
            request.status, request.key = OWED, request.admitted_ms
        else:
            if rival.kind == QOSERVE:
                late = _latest_start_ms(engine, request, usual_ms) < now
                request.missed = late and not request.generated
            request.status = DEFERRED if request.missed else DUE
            request.key = _key(engine, rival, request, usual_ms)
    sort_prefills(table)
    if rival.kind == SCORPIO:  # where it would reject a request, that request goes last
        for row in members(table, PREFILLS):
            request = table.requests[row]
            if request.status == DUE and request.key < now:
                request.missed, request.status = True, DEFERRED
            elif request.status != DEFERRED:
                now += prefill_ms(engine, request)
        sort_prefills(table)


@inlined
def _key(engine: Engine, rival: Rival, request: Request, usual_ms: float) -> float:
    deadline = request.arrived_ms + min(request.slo_ttft_ms, request.slo_e2e_ms, NO_DEADLINE_MS)
    if rival.kind == FCFS:
        return request.arrived_ms
    if rival.kind == SJF:  # the shortest predicted run, alone on the engine
        token_ms = decode_ms(engine, 1.0, request.input_len + request.mean_output / 2)
        return prefill_ms(engine, request) + request.mean_output * token_ms / engine.tokens_per_step
    if rival.kind == EDF:
        return deadline
    if rival.kind == QOSERVE:
        return deadline + rival.alpha_ms * request.prefill_left
    if rival.kind == SCORPIO:
        return _latest_start_ms(engine, request, usual_ms)
    return request.planned_place or NEVER  # an annealer numbers its plan from 1


@inlined
def _latest_start_ms(engine: Engine, request: Request, usual_ms: float) -> float:
    e2e = request.slo_e2e_ms - request.mean_output * usual_ms / engine.tokens_per_step
    prefill = engine.prefill_fixed + prefill_ms(engine, request)
    return request.arrived_ms + min(request.slo_ttft_ms, e2e, NO_DEADLINE_MS) - prefill


@inlined
def _newest(table: Table) -> int:
    """The resident that vLLM would evict."""
    newest, latest = 0, -NEVER
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            if table.requests[row].resident and table.requests[row].admitted_ms > latest:
                newest, latest = signed(row), table.requests[row].admitted_ms
    return newest


@inlined
def _least_slack_ms(
    table: Table, engine: Engine, lengths: Distributions, now: float, decoding: float
) -> float:
    """The prefill that a step may take before a request that can still be on time falls behind."""
    least, quick = NEVER, min(decoding, 1.5 * engine.decode_fixed) / engine.tokens_per_step
    for row in members(table, DECODES):
        request = table.requests[row]
        made, first = request.generated, request.first_token_ms
        slack = first + request.slo_tpot_ms * made - now
        if slack < least and first - request.arrived_ms <= request.slo_ttft_ms:
            pool = lengths.quantiles[request.length_row]
            rest = length_at(pool, request.hint, request.max_tokens, made, 0.5) - made
            if rest * quick <= slack + request.slo_tpot_ms * (rest - 1):
                least = slack
    return least - decoding - prefill_overhead_ms(engine) - engine.margin_ms


@inlined
def _pause_by_credit(table: Table, overdue_before_ms: float) -> float:
    """SCORPIO decodes a request in the share of steps that its TPOT needs. One with no TPOT SLO
    is never paused, since it may have an end-to-end one. Returns the tightest TPOT."""
    tightest = NEVER
    for row in members(table, DECODES):
        tightest = min(tightest, table.requests[row].slo_tpot_ms)
    for row in members(table, DECODES):
        request = table.requests[row]
        tpot = request.slo_tpot_ms
        request.decode_credit += tightest / tpot if 0 < tightest < tpot < NEVER else 1.0
        request.paused = request.decode_credit < 1 and request.last_token_ms > overdue_before_ms
        request.decode_credit = max(request.decode_credit - (not request.paused), 0.0)
    return tightest
