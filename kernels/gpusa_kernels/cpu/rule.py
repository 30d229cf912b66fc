"""The step rule: whom to evict, which streams decode, and which prompts get how large a chunk.

The engine and the rollouts both run `decide`. `gpusa_kernels.rule` states it in torch.
"""

import math
from typing import NamedTuple

from gpusa_kernels.cpu.batch import (
    CHUNK,
    CHUNKED,
    EVICTED,
    PAUSED,
    PROMPTS,
    STREAMS,
    Batch,
    append,
    chunk_ms,
    chunk_within,
    context,
    decode_ms,
    evict,
    members,
    memory,
    requeue,
)
from gpusa_kernels.cpu.jit import Array, hot, inlined, signed
from gpusa_kernels.engine import (
    ADMITTED,
    AGEING,
    ARRIVED,
    FAR_MS,
    FIRST_TOKEN,
    GENERATED,
    HOPEFUL,
    IDLE_CHUNK,
    INPUT,
    KEY,
    LAST_TOKEN,
    LEAST_CROWD,
    LEAST_PREFILL,
    LEAST_SHARE,
    LEFT,
    LONG,
    MARGIN_TOKENS,
    MEAN,
    MEDIAN_SHARE,
    NEVER,
    PRIORITY,
    RECOVERY,
    RELEGATED,
    RESIDENT,
    SHARED,
    SHORT,
    SHORTEST_MS,
    SLO_E2E,
    SLO_TPOT,
    SLO_TTFT,
    STANDING,
    STANDINGS,
    TRIAL_STEP,
    URGENT,
    Engine,
    Rule,
)


class Load(NamedTuple):
    residents: float
    held: float  # KV tokens
    context: float  # of the streams
    backlog_ms: float  # prefill of the prompts that are not relegated
    urgent_ms: float  # and of those that come before the hopeful
    waiting: float  # how many are not relegated


class Pace(NamedTuple):
    """What the streams allow."""

    decodes: float
    context: float
    slack_ms: float  # until the first hopeful stream's next token is due
    tpot_ms: float  # the tightest of theirs
    e2e_ms: float  # the longest step that leaves each the time to end by its deadline
    worth_ms: float  # the step whose prefill is worth the end-to-end SLOs that it risks
    longest_ms: float  # until a stream has waited `max_pause_ms`


@hot
def decide(
    batch: Batch, engine: Engine, rule: Rule, now: float, deferred_ms: float
) -> tuple[float, float]:
    """Fills EVICTED, PAUSED and CHUNKED. Returns (decodes, their context).

    `deferred_ms` of the urgent prefill will give way before it has run; in a rollout, none does.
    """
    batch.sizes[EVICTED] = batch.sizes[CHUNKED] = 0
    load = load_of(batch, engine)
    while load.held > engine.kv_tokens and load.residents > 1:
        victim = _victim(batch)
        append(batch, EVICTED, victim)
        evict(batch, victim)
        load = load_of(batch, engine)
    pace = _pace(batch, engine, rule, load, now)
    if batch.sizes[PROMPTS]:
        _move_up(batch, engine, rule)
        _relegate(batch, engine, rule, load.urgent_ms - deferred_ms, pace, now)
        _chunk(batch, engine, rule, load, pace, now)
    return pace.decodes, pace.context


@inlined
def cost_ms(engine: Engine, rule: Rule, request: Array) -> float:
    """Engine time that it takes from others: its prefill, and its part of the decode steps."""
    held = request[INPUT] + request[MEAN] / 2
    share = max(held / engine.kv_tokens, 1 / engine.slots)
    each = engine.per_context * held + engine.per_decode + engine.decode_fixed * share
    decoding = rule.decode_weight * request[MEAN] * each
    return chunk_ms(engine, request, request[LEFT]) + decoding


@inlined
def due_after(rule: Rule, request: Array, e2e_share: float) -> float:
    """The time from its arrival by which its prefill should end."""
    lead = min(rule.lead_ms * request[LONG], 0.8 * request[SLO_E2E])
    return min(request[SLO_TTFT], e2e_share * (request[SLO_E2E] - lead))


@inlined
def key_of(engine: Engine, rule: Rule, request: Array) -> float:
    if request[STANDING] == ADMITTED:
        return request[KEY]
    if request[STANDING] == URGENT or request[GENERATED]:
        return AGEING * request[ARRIVED]
    cost = cost_ms(engine, rule, request)
    if request[STANDING] == RELEGATED:
        return cost + AGEING * request[ARRIVED]
    due = min(due_after(rule, request, rule.e2e_share), FAR_MS)
    return request[ARRIVED] + due * (1 + cost / rule.cost_scale_ms)


@inlined
def load_of(batch: Batch, engine: Engine) -> Load:
    table, residents = batch.table, float(batch.sizes[STREAMS])
    held = tokens = backlog = urgent = waiting = 0.0
    for row in members(batch, STREAMS):
        tokens += context(table[row])
        held += 1 - table[row, SHARED]
    for row in members(batch, PROMPTS):
        request = table[row]
        if request[RESIDENT]:
            residents, held = residents + 1, held + memory(request)
        if request[STANDING] != RELEGATED:
            own = chunk_ms(engine, request, request[LEFT])
            backlog, urgent = backlog + own, urgent + own * (request[STANDING] < HOPEFUL)
            waiting += 1
    return Load(residents, held + tokens, tokens, backlog, urgent, waiting)


@inlined
def _victim(batch: Batch) -> int:
    """Of the lowest priority, a relegated one if there is any, and the least to compute again."""
    victim, worst = 0, (-NEVER, 0.0)
    for kind in (STREAMS, PROMPTS):
        for row in members(batch, kind):
            request = batch.table[row]
            level = 2 * request[PRIORITY] + (request[STANDING] == RELEGATED)
            rank = level, request[LEFT] - context(request) + AGEING * request[ARRIVED]
            if request[RESIDENT] and rank > worst:
                victim, worst = signed(row), rank
    return victim


@inlined
def _pace(batch: Batch, engine: Engine, rule: Rule, load: Load, now: float) -> Pace:
    """Relegate the streams that cannot be on time, and pause them if prompts need the time."""
    table, streams = batch.table, members(batch, STREAMS)
    decodes, tokens = float(len(streams)), load.context
    decoding = decode_ms(engine, decodes, tokens)
    slack = tightest = e2e = oldest = NEVER
    fixed, risk = max(decoding + _extra_ms(engine), SHORTEST_MS), 1 / NEVER
    for row in streams:
        request = table[row]
        made, tpot, first = request[GENERATED], request[SLO_TPOT], request[FIRST_TOKEN]
        banked, gain = first + tpot * made - now, RECOVERY * max(tpot - decoding, 0.0)
        tail, time_left = (
            max(request[LONG] - made, made / 2),
            request[ARRIVED] + request[SLO_E2E] - now,
        )
        lost = (
            (first - request[ARRIVED] > request[SLO_TTFT])
            | (now + decoding - request[ARRIVED] > request[SLO_E2E])
            | (banked + gain * tail < decoding)
        )
        request[STANDING], request[PAUSED] = RELEGATED if lost else HOPEFUL, 0
        oldest = min(oldest, request[LAST_TOKEN])
        if not lost:
            borrowed = gain * max(rule.borrow * request[SHORT] - made, 0.0)
            margin = engine.margin_ms / MARGIN_TOKENS * min(made, MARGIN_TOKENS)
            slack = min(slack, banked + borrowed - margin)
            tightest, e2e = min(tightest, tpot), min(e2e, time_left / (1 + rule.e2e_tail * tail))
            if request[SLO_E2E] < NEVER:
                risk += _risk(request, time_left / (TRIAL_STEP * fixed))

    if load.backlog_ms > rule.pause_ms and tightest < NEVER and not engine.admit_only:
        # A paused stream must outlast this step and the next, with room for the batch to grow.
        wait = rule.most_ms + _extra_ms(engine) + 3 * decoding + engine.margin_ms
        for row in streams:
            request = table[row]
            if (
                request[STANDING] == RELEGATED
                and now + wait - request[LAST_TOKEN] < engine.max_pause_ms
            ):
                request[PAUSED], decodes, tokens = 1, decodes - 1, tokens - context(request)
    longest = oldest + engine.max_pause_ms - now
    waiting = 1 + load.waiting
    price = rule.e2e_price * fixed * waiting * math.sqrt(waiting) / (load.backlog_ms + fixed)
    worth = TRIAL_STEP * fixed * price / risk
    return Pace(decodes, tokens, slack, tightest, e2e, worth, longest - engine.margin_ms)


@inlined
def _risk(request: Array, steps: float) -> float:
    """The chance that a stream with time for so many steps needs exactly one more."""
    made, median = request[GENERATED], MEDIAN_SHARE * request[LONG]
    spread = median * median + (made + steps) * (made + steps)
    return 2 * (made + steps) * (median * median + made * made) / (spread * spread)


@inlined
def _extra_ms(engine: Engine) -> float:
    """What a step pays for having any prefill in it."""
    return max(engine.prefill_fixed - engine.decode_fixed, 0.0)


@inlined
def _move_up(batch: Batch, engine: Engine, rule: Rule) -> None:
    """A prompt that has begun costs only what is left of it."""
    for row in members(batch, PROMPTS):
        request = batch.table[row]
        if request[RESIDENT] and request[STANDING] >= HOPEFUL:
            key = key_of(engine, rule, request)
            if key < request[KEY]:
                requeue(batch, row, request[STANDING], key)


@inlined
def _relegate(
    batch: Batch, engine: Engine, rule: Rule, ahead: float, pace: Pace, now: float
) -> None:
    """Give up one prompt, if any would be late: itself if it is past saving, or else the
    costliest up to it, as in Moore and Hodgson's rule. `ahead` ms of prefill go before all."""
    decoding = decode_ms(engine, pace.decodes, pace.context)
    share = min(rule.optimism * max(1 - decoding / pace.tpot_ms, LEAST_SHARE), 1.0)
    start = now + decoding + _extra_ms(engine) + engine.margin_ms
    costliest, most = -1, -NEVER
    for row in members(batch, PROMPTS):
        request = batch.table[row]
        if request[STANDING] != HOPEFUL:
            continue
        own, waited = chunk_ms(engine, request, request[LEFT]), start - request[ARRIVED]
        ahead, cost = ahead + own, cost_ms(engine, rule, request) + AGEING * request[ARRIVED]
        past_saving = waited + own > min(request[SLO_TTFT], request[SLO_E2E])
        if cost > most or past_saving:
            costliest, most = signed(row), cost
        if past_saving or waited + ahead / share > due_after(rule, request, 1.0):
            requeue(batch, costliest, RELEGATED, most)
            break


@inlined
def _chunk(batch: Batch, engine: Engine, rule: Rule, load: Load, pace: Pace, now: float) -> None:
    """Fill the streams' slack with prompts, in order."""
    decoding = decode_ms(engine, pace.decodes, pace.context)
    fixed = decoding + _extra_ms(engine)
    most = min(rule.most_ms, max(pace.worth_ms - fixed, LEAST_PREFILL * fixed))
    most = NEVER if engine.admit_only else min(most, pace.longest_ms - fixed)
    slack = max(pace.slack_ms - fixed, rule.least_ms)
    spare, leftover = min(slack, most), min(slack - rule.reserve_ms, pace.e2e_ms - fixed, most)
    crowd = min(rule.crowd_ms, max(pace.tpot_ms, LEAST_CROWD * engine.decode_fixed))

    residents, free, tokens = load.residents, engine.kv_tokens - load.held, pace.decodes
    used, passed, short, committed, wait_until = 0.0, NEVER, False, False, NEVER
    for row in members(batch, PROMPTS):
        request = batch.table[row]
        relegated, resident = request[STANDING] == RELEGATED, request[RESIDENT] > 0
        growth = engine.per_context * context(request) + engine.per_decode
        if not resident and residents:
            # One that does not fit may be passed by its equals only, and an urgent one by none.
            level = STANDINGS * request[PRIORITY] + request[STANDING]
            kept = rule.reserve_share * relegated
            if not (
                level <= passed
                and residents < engine.slots * (1 - kept)
                and memory(request) + rule.headroom * residents + kept * engine.kv_tokens <= free
                and decoding + growth <= crowd
            ):
                passed = min(passed, level - (request[STANDING] == URGENT))
                continue
        limit = leftover if relegated else spare
        chunk = max(chunk_within(engine, request, limit - used), 0.0 if tokens else IDLE_CHUNK)
        whole = min(request[LEFT], engine.max_chunk)
        if engine.admit_only:
            chunk = whole * (resident or not tokens or chunk >= request[LEFT])
        short = limit < most and chunk < min(whole, engine.token_budget - tokens)
        chunk = min(chunk, whole, engine.token_budget - tokens)
        if chunk >= 1:
            request[CHUNK] = chunk
            append(batch, CHUNKED, row)
            used, tokens = used + chunk_ms(engine, request, chunk), tokens + chunk
            committed |= resident and engine.admit_only > 0
            latest = due_after(rule, request, 1.0) - rule.gather_ms - 2 * fixed - engine.margin_ms
            wait_until = min(wait_until, request[ARRIVED] + min(rule.hold_ms - fixed, latest))
            if not resident:
                residents, free, decoding = residents + 1, free - memory(request), decoding + growth
        if chunk < whole:
            break

    # A small prefill waits for more slack to be banked, or for more prompts to arrive.
    small = used < rule.gather_ms and tokens < engine.token_budget
    if small and pace.decodes and not committed and (short or now < wait_until):
        batch.sizes[CHUNKED] = 0
