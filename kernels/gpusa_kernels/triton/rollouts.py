"""Rollouts: one program for each (candidate, sample), and one element for each request.

A launch stops after a given number of decisions and stores its state, and the next goes on from it.
"""

import triton
import triton.language as tl

from gpusa_kernels import engine as col
from gpusa_kernels.engine import Engine, Rule
from gpusa_kernels.triton.rule import (
    HOPEFUL,
    LEAST_SHARE,
    NEVER,
    RECOVERY,
    RELEGATED,
    Terms,
    chunk_ms,
    chunks_of,
    count,
    decode_ms,
    evict,
    extra_ms,
    least,
    move_up,
    relegate,
    total,
    worth_ms,
)

BLOCKS = (256, 4), (512, 8), (col.MAX_ROWS, 8)  # (requests, warps)
RESIDENT = {256: 3, 512: 1, col.MAX_ROWS: 1}  # programs that fit in a multiprocessor's registers
STATE = col.RESULTS + 1  # a rollout's result so far, and its clock

ADMITTED, MAX_STEPS, COLUMNS, _STATE = map(
    tl.constexpr, (col.ADMITTED, col.MAX_STEPS, col.COLUMNS, STATE)
)
_FIRST_TOKEN, _LEFT, _STANDING = map(tl.constexpr, (col.FIRST_TOKEN, col.LEFT, col.STANDING))
# Between launches, the column RESIDENT holds these too.
_MOVED, _FINISHED = tl.constexpr(2), tl.constexpr(4)
MARGIN_TOKENS, TIE = tl.constexpr(col.MARGIN_TOKENS), tl.constexpr(col.TIE)
CONSTANTS, PARAMETERS = tl.constexpr(len(Engine._fields)), tl.constexpr(len(Rule._fields))


@triton.jit
def _load(at: tl.tensor, stride: tl.tensor, number: tl.constexpr) -> tl.tuple:
    values = ()
    for k in tl.static_range(number):
        values += (tl.load(at + k * stride),)  # type: ignore[assignment]
    return values


@triton.jit
def _store(at: tl.tensor, stride: tl.tensor, values: tl.tuple, mask: tl.tensor) -> None:
    for k in tl.static_range(len(values)):
        tl.store(at + k * stride, values[k], mask)


@triton.jit(do_not_specialize=["rows", "present", "first", "stop"])
def rollout_kernel(
    requests: tl.tensor,  # [B, COLUMNS, rows], in the order of `lay_out`
    outputs: tl.tensor,  # [B, rows]
    rules: tl.tensor,  # [B, PARAMETERS]
    constants: tl.tensor,  # an Engine
    states: tl.tensor,  # [B, STATE], zeros at first
    rows: tl.int32,
    present: tl.int32,
    first: tl.int32,  # rollout of this launch
    stop: tl.int32,  # decisions, counted from the rollout's start
    block: tl.constexpr,
) -> None:
    program, lane = tl.program_id(0).to(tl.int64) + first, tl.arange(0, block)
    engine = Engine(*_load(constants, 1, CONSTANTS))
    rule = Rule(*_load(rules + program * PARAMETERS, 1, PARAMETERS))
    row = tl.minimum(lane, rows - 1)
    columns = _load(requests + program * COLUMNS * rows + row, rows, COLUMNS)
    arrived, first_token, last_token, e2e, ttft, tpot, inputs, left, made = columns[:9]
    resident, shared, short, mean, long, priority, standing, key = columns[9:]
    output, flags = tl.load(outputs + program * rows + row), resident.to(tl.int32)
    unfinished = (lane < rows) & (flags < _FINISHED)
    resident, moved = unfinished & (flags & 1 > 0), flags & _MOVED > 0

    held = inputs + mean / 2
    each = engine.per_context * held + engine.per_decode
    each += engine.decode_fixed * tl.maximum(held / engine.kv_tokens, 1 / engine.slots)
    by_end = e2e - tl.minimum(rule.lead_ms * long, 0.8 * e2e)
    dues = tl.minimum(ttft, by_end), tl.minimum(ttft, rule.e2e_share * by_end)
    borrowed, cost = rule.borrow * short, rule.decode_weight * mean * each
    t = Terms(lane, arrived, e2e, ttft, tpot, shared, priority, borrowed, long, cost, *dues)

    state = _load(states + program * _STATE, 1, _STATE)
    met, latency, left_over, left_ms, prefilled_at, decisions, now = state
    going = count(unfinished)
    while (going > 0) & (decisions < stop):
        now = tl.maximum(now, least(arrived, unfinished))
        here, context = unfinished & (arrived <= now), inputs + made
        resident, left, standing, key = evict(t, engine, resident, context, left, standing, key)
        streams, prompts = here & (left == 0), here & (left > 0)
        decoding, decodes, tokens = streams, count(streams), total(context, streams)
        ms, waiting = decode_ms(engine, decodes, tokens), count(prompts)
        until = least(arrived, unfinished & ~here)

        banked, gain = first_token + tpot * made - now, tl.maximum(tpot - ms, 0) * RECOVERY
        lost = (first_token - arrived > ttft) | (now + ms - arrived > e2e)
        tail = tl.maximum(long - made, made / 2)
        lost |= banked + gain * tail < ms
        standing = tl.where(streams, tl.where(lost, RELEGATED, HOPEFUL), standing)

        chunks, steps = tl.zeros_like(left), tl.full((), 1, now.dtype)
        if waiting > 0:
            margin = engine.margin_ms / MARGIN_TOKENS * tl.minimum(made, MARGIN_TOKENS)
            slack = least(banked + gain * tl.maximum(borrowed - made, 0) - margin, streams & ~lost)
            tightest, own = least(tpot, streams & ~lost), chunk_ms(engine, context - left, left)
            hopeful, fixed = prompts & (standing != RELEGATED), ms + extra_ms(engine)
            backlog = total(own, hopeful)
            worth = worth_ms(t, rule, streams & ~lost, made, now, fixed, backlog, count(hopeful))
            if (backlog > rule.pause_ms) & (tightest < NEVER / 2) & (engine.admit_only == 0):
                wait = rule.most_ms + extra_ms(engine) + 3 * ms + engine.margin_ms
                decoding &= ~(lost & (now + wait - last_token < engine.max_pause_ms))
                decodes, tokens = count(decoding), total(context, decoding)
                ms = decode_ms(engine, decodes, tokens)
            share = tl.minimum(rule.optimism * tl.maximum(1 - ms / tightest, LEAST_SHARE), 1)
            start = now + ms + extra_ms(engine)
            begun = prompts & resident & (standing >= HOPEFUL) & (made == 0)
            key = tl.where(begun, tl.minimum(key, move_up(t, rule, own, standing)), key)
            moved |= begun
            standing, key = relegate(t, engine, prompts, moved, own, standing, key, start, share)
            longest = least(last_token, streams) + engine.max_pause_ms - now - engine.margin_ms
            forced = tl.where(until > NEVER / 2, rule.least_ms * (rows == present), rule.least_ms)
            e2e_ms = least((arrived + e2e - now) / (1 + rule.e2e_tail * tail), streams & ~lost)
            pace = decodes, ms, slack, tightest, e2e_ms, worth, longest, forced
            chunks = chunks_of(
                t, engine, rule, prompts, resident, context, left, standing, key, pace, now
            )
            chunked = count(chunks > 0)
            if chunked > 0:
                ms += engine.prefill_fixed - engine.decode_fixed + engine.per_chunk * chunked
                per_token = engine.per_token + engine.per_mean_chunk / chunked
                ms += tl.sum(
                    chunks * (per_token + engine.attention * (context - left + chunks / 2))
                )
                prefilled_at = now + ms
            if until > NEVER / 2:
                left_over = tl.maximum(left_over, waiting)
                left_ms = tl.maximum(left_ms, total(own, prompts))
        else:  # every step is the same until a request comes or goes, or the cache fills
            free = engine.kv_tokens - total(context + 1 - shared, streams)
            steps = tl.minimum(tl.ceil((until - now) / ms), least(output - made, streams))
            steps = tl.maximum(tl.minimum(steps, tl.floor(free / decodes)), 1)
            ms = steps * decode_ms(engine, decodes, tokens + decodes * (steps - 1) / 2)
        now += ms

        admitted = (chunks * engine.admit_only > 0) & ~resident
        standing = tl.where(admitted, ADMITTED, standing)
        key = tl.where(admitted, now + arrived * TIE, key)
        resident, left = resident | (chunks > 0), left - chunks
        making = decoding | ((chunks > 0) & (left == 0))
        first_token = tl.where(making & (made == 0), now, first_token)
        made, last_token = tl.where(making, made + steps, made), tl.where(making, now, last_token)
        done = making & (made >= output)
        ending = count(done)
        if ending > 0:
            on_time = (first_token - arrived <= ttft) & (now - arrived <= e2e)
            met += count(done & on_time & (now - first_token <= tpot * (made - 1)))
            latency += total(now - arrived, done)
        unfinished, resident = unfinished & ~done, resident & ~done
        going, decisions = going - ending, decisions + 1

    if stop == MAX_STEPS:
        latency += total(tl.maximum(now - arrived, 0), unfinished)
    tl.debug_barrier()  # every warp has read the state
    state = met, latency, left_over, left_ms, prefilled_at, decisions, now
    _store(states + program * _STATE, 1, state, None)
    flags = resident.to(tl.int32) + moved * _MOVED + (~unfinished) * _FINISHED
    table, inside = requests + program * COLUMNS * rows + row, lane < rows
    _store(table + _FIRST_TOKEN * rows, rows, (first_token, last_token), inside)
    _store(table + _LEFT * rows, rows, (left, made, flags), inside)
    _store(table + _STANDING * rows, rows, (standing, key), inside)
