"""The parts of the step rule, as `gpusa_kernels.rule` states them, on one block of requests."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from gpusa_kernels import engine as shared

URGENT, HOPEFUL, RELEGATED, STANDINGS = map(
    tl.constexpr, (shared.URGENT, shared.HOPEFUL, shared.RELEGATED, shared.STANDINGS)
)
NEVER, AGEING, RECOVERY, LEAST_SHARE, IDLE_CHUNK = map(
    tl.constexpr,
    (shared.NEVER, shared.AGEING, shared.RECOVERY, shared.LEAST_SHARE, shared.IDLE_CHUNK),
)
FAR_MS, LEAST_CROWD = tl.constexpr(shared.FAR_MS), tl.constexpr(shared.LEAST_CROWD)
LEAST_PREFILL, MEDIAN_SHARE, SHORTEST_MS, TRIAL_STEP = map(
    tl.constexpr, (shared.LEAST_PREFILL, shared.MEDIAN_SHARE, shared.SHORTEST_MS, shared.TRIAL_STEP)
)


class Terms(NamedTuple):
    """What no step changes about the requests."""

    lane: Any
    arrived: Any
    slo_e2e: Any
    slo_ttft: Any
    slo_tpot: Any
    shared: Any
    priority: Any
    borrowed: Any  # tokens
    long: Any
    decode_cost: Any
    due_after: Any
    due_in_order: Any


@triton.jit
def total(values: tl.tensor, where: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(where, values, 0), 0)


@triton.jit
def count(where: tl.tensor) -> tl.tensor:
    return tl.sum(where.to(tl.int32), 0)


@triton.jit
def least(values: tl.tensor, where: tl.tensor) -> tl.tensor:
    return tl.min(tl.where(where, values, tl.full((), NEVER, values.dtype)), 0)


@triton.jit
def first(among: tl.tensor, level: tl.tensor, key: tl.tensor, lane: tl.tensor) -> tl.tensor:
    """A mask of the one with the least (level, key); empty if `among` is."""
    among &= level == least(level, among)
    return among & (lane == tl.argmin(tl.where(among, key, float("inf")), 0))


@triton.jit
def chunk_ms(engine: tl.tuple, done: tl.tensor, chunk: tl.tensor) -> tl.tensor:
    linear = (engine.per_token + engine.per_mean_chunk) * chunk + engine.per_chunk
    return linear + engine.attention * chunk * (done + chunk / 2)


@triton.jit
def decode_ms(engine: tl.tuple, decodes: tl.tensor, tokens: tl.tensor) -> tl.tensor:
    each = engine.per_context + engine.per_mean_context / tl.maximum(decodes, 1)
    return engine.decode_fixed + engine.per_decode * decodes + each * tokens


@triton.jit
def extra_ms(engine: tl.tuple) -> tl.tensor:
    return tl.maximum(engine.prefill_fixed - engine.decode_fixed, 0)


@triton.jit
def worth_ms(
    t: tl.tuple,
    rule: tl.tuple,
    streams: tl.tensor,
    made: tl.tensor,
    now: tl.tensor,
    fixed: tl.tensor,
    backlog: tl.tensor,
    prompts: tl.tensor,
) -> tl.tensor:
    """The step whose prefill is worth the end-to-end SLOs that it risks. All here are hopeful."""
    at_risk, waiting = streams & (t.slo_e2e < NEVER / 2), (1 + prompts).to(now.dtype)
    fixed = tl.maximum(fixed, SHORTEST_MS)
    reach = made + tl.where(at_risk, t.arrived + t.slo_e2e - now, 0) / (fixed * TRIAL_STEP)
    median = t.long * MEDIAN_SHARE
    spread = median * median + reach * reach
    risk = total(2 * reach / spread * (median * median + made * made) / spread, at_risk)
    price = rule.e2e_price * fixed * waiting * tl.sqrt(waiting) / (backlog + fixed)
    return fixed * TRIAL_STEP * price / (risk + 1 / NEVER)


@triton.jit
def evict(
    t: tl.tuple,
    engine: tl.tuple,
    resident: tl.tensor,
    context: tl.tensor,
    left: tl.tensor,
    standing: tl.tensor,
    key: tl.tensor,
) -> tl.tuple:
    memory = context + 1 - t.shared
    while (total(memory, resident) > engine.kv_tokens) & (count(resident) > 1):
        level = 2 * t.priority + (standing == RELEGATED)
        victim = first(resident, -level, context - left - t.arrived * AGEING, t.lane)
        stream = victim & (left == 0)
        standing = tl.where(stream & (standing != RELEGATED), URGENT, standing)
        key = tl.where(stream, t.arrived * AGEING, key)
        left = tl.where(victim, context - t.shared, left)
        resident &= ~victim
    return resident, left, standing, key


@triton.jit
def move_up(t: tl.tuple, rule: tl.tuple, own: tl.tensor, standing: tl.tensor) -> tl.tensor:
    """The keys that the rule gives for what is left of the prompts."""
    cost = own + t.decode_cost
    hopeful = t.arrived + tl.minimum(t.due_in_order, FAR_MS) * (1 + cost / rule.cost_scale_ms)
    return tl.where(standing == HOPEFUL, hopeful, cost + t.arrived * AGEING)


@triton.jit
def _up_to(t: tl.tuple, key: tl.tensor, one: tl.tensor) -> tl.tensor:
    """A mask of `one` and of those before it."""
    priority = total(t.priority, one)
    return (t.priority < priority) | ((t.priority == priority) & (key <= total(key, one)))


@triton.jit
def relegate(
    t: tl.tuple,
    engine: tl.tuple,
    prompts: tl.tensor,
    moved: tl.tensor,
    own: tl.tensor,
    standing: tl.tensor,
    key: tl.tensor,
    start: tl.tensor,
    share: tl.tensor,
) -> tl.tuple:
    """The lanes are in order but for the few that have `moved` up, which are added one by one."""
    hopeful, waited = prompts & (standing == HOPEFUL), start + engine.margin_ms - t.arrived
    ahead, todo = tl.cumsum(tl.where(hopeful & ~moved, own, 0), 0), hopeful & moved
    while count(todo) > 0:
        one = t.lane == tl.argmax(todo.to(tl.int32), 0)
        before = _up_to(t, key, one)
        ahead = tl.where(one, total(own, hopeful & before), ahead)
        ahead, todo = ahead + tl.where(moved | before, 0, total(own, one)), todo & ~one
    ahead += total(own, prompts & (standing < HOPEFUL))
    past_saving = waited + own > tl.minimum(t.slo_ttft, t.slo_e2e)
    late = hopeful & (past_saving | (waited + ahead / share > t.due_after))
    if count(late) > 0:
        among = first(late, t.priority, key, t.lane)
        if count(among & past_saving) == 0:
            among = hopeful & _up_to(t, key, among)
        cost = own + t.decode_cost + t.arrived * AGEING
        dropped = t.lane == tl.argmin(tl.where(among, -cost, float("inf")), 0)
        standing, key = tl.where(dropped, RELEGATED, standing), tl.where(dropped, cost, key)
    return standing, key


@triton.jit
def chunks_of(
    t: tl.tuple,
    engine: tl.tuple,
    rule: tl.tuple,
    todo: tl.tensor,
    resident: tl.tensor,
    context: tl.tensor,
    left: tl.tensor,
    standing: tl.tensor,
    key: tl.tensor,
    pace: tl.tuple,
    now: tl.tensor,
) -> tl.tensor:
    decodes, decoding, slack, tpot, e2e, worth, longest, forced = pace
    fixed, admit_only = decoding + extra_ms(engine), engine.admit_only > 0
    most = tl.minimum(rule.most_ms, tl.maximum(worth - fixed, fixed * LEAST_PREFILL))
    most = tl.minimum(most, longest - fixed) + engine.admit_only * NEVER
    slack = tl.maximum(slack - fixed, forced)
    leftover = tl.minimum(slack - rule.reserve_ms, e2e - fixed)
    crowd = tl.minimum(rule.crowd_ms, tl.maximum(tpot, engine.decode_fixed * LEAST_CROWD))
    level, memory = t.priority * STANDINGS + standing, context + 1 - t.shared

    chunks, used, short = tl.zeros_like(left), tl.zeros_like(now), tl.zeros((), tl.int32)
    residents, free = count(resident), engine.kv_tokens - total(memory, resident)
    tokens, going = decodes + used, count(todo) > 0
    while going:
        growth = engine.per_context * context + engine.per_decode
        kept = tl.where(standing == RELEGATED, rule.reserve_share, 0)
        fits = (
            (residents < engine.slots * (1 - kept))
            & (memory + rule.headroom * residents + kept * engine.kv_tokens <= free)
            & (decoding + growth <= crowd)
        )
        head = first(todo & ~resident, level, key, t.lane)
        may_pass = (level == total(level, head)) & (standing != URGENT)
        able = resident | (residents == 0) | (fits & (head | may_pass))
        pick = first(todo & able, level, key, t.lane)

        # From here on, the picked prompt's values are scalars.
        rest, size = total(left, pick), total(context, pick)
        whole = tl.minimum(rest, engine.max_chunk)
        fresh, need = count(pick & ~resident), total(memory, pick & ~resident)
        limit = tl.minimum(
            tl.where(count(pick & (standing == RELEGATED)) > 0, leftover, slack), most
        )
        room = tl.maximum(limit - used - engine.per_chunk, 0)
        slope = engine.per_token + engine.per_mean_chunk + engine.attention * (size - rest)
        slope = (slope + tl.sqrt(slope * slope + 2 * engine.attention * room)) / 2
        chunk = tl.maximum(tl.floor(room / (slope + 1e-12)), tl.where(tokens == 0, IDLE_CHUNK, 0.0))
        if admit_only:
            chunk = tl.where((fresh == 0) | (tokens == 0) | (chunk >= rest), whole, 0)
        wanted = tl.minimum(whole, engine.token_budget - tokens)
        short += tl.where((limit < most) & (chunk < wanted), 1, 0)
        chunk = tl.maximum(tl.minimum(chunk, wanted), 0)
        used += tl.where(chunk > 0, chunk_ms(engine, size - rest, chunk), 0)
        chunks, todo, tokens = tl.where(pick, chunk, chunks), todo & ~pick, tokens + chunk
        residents, free = residents + fresh, free - need
        decoding += fresh * (engine.per_context * size + engine.per_decode)
        going = (whole > 0) & (chunk == whole)

    if (used < rule.gather_ms) & (tokens < engine.token_budget) & (decodes > 0):
        latest = t.due_after - rule.gather_ms - 2 * fixed - engine.margin_ms
        holding = now < least(t.arrived + tl.minimum(rule.hold_ms - fixed, latest), chunks > 0)
        committed = admit_only & (total(chunks, resident) > 0)
        if ~committed & ((short > 0) | holding):
            chunks = tl.zeros_like(chunks)
    return chunks
