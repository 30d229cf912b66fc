"""The step rule in plain torch, for B engines at once. The other backends are checked against it.

Values for each request are [B, N], and values for each engine [B, 1].
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels.engine import (
    AGEING,
    FAR_MS,
    HOPEFUL,
    IDLE_CHUNK,
    LEAST_CROWD,
    LEAST_PREFILL,
    LEAST_SHARE,
    MARGIN_TOKENS,
    MEDIAN_SHARE,
    NEVER,
    RECOVERY,
    RELEGATED,
    SHORTEST_MS,
    STANDINGS,
    TRIAL_STEP,
    URGENT,
    Engine,
    Rule,
)


@dataclass
class Requests:
    """The columns of `engine`, in their order."""

    arrived: Tensor
    first_token: Tensor
    last_token: Tensor
    slo_e2e: Tensor
    slo_ttft: Tensor
    slo_tpot: Tensor
    input: Tensor
    left: Tensor
    generated: Tensor
    resident: Tensor
    shared: Tensor
    short: Tensor
    mean: Tensor
    long: Tensor
    priority: Tensor
    standing: Tensor
    key: Tensor

    @property
    def context(self) -> Tensor:
        return self.input + self.generated

    @property
    def memory(self) -> Tensor:
        return self.context + 1 - self.shared


class Pace(NamedTuple):
    decoding: Tensor  # [B, N] the streams that are not paused
    decode_ms: Tensor
    slack_ms: Tensor  # until the first hopeful stream's next token is due
    tpot_ms: Tensor  # the tightest of theirs
    e2e_ms: Tensor  # the longest step that leaves each the time to end by its deadline
    worth_ms: Tensor  # the step whose prefill is worth the end-to-end SLOs that it risks
    longest_ms: Tensor  # until a stream has waited `max_pause_ms`


def decide(
    r: Requests, here: Tensor, engine: Engine, rule: Rule, now: Tensor
) -> tuple[Tensor, ...]:
    """(who decodes, each one's chunk), among the requests that are `here`. Evicts and relegates."""
    _evict(r, here, engine)
    streams, prompts = here & (r.left == 0), here & (r.left > 0)
    pace = _pace(r, streams, prompts, engine, rule, now)
    begun = prompts & (r.resident > 0) & (r.standing >= HOPEFUL) & (r.generated == 0)
    r.key = r.key.minimum(key_of(r, engine, rule)).where(begun, r.key)
    _relegate(r, prompts, engine, rule, pace, now)
    return pace.decoding, _chunks(r, here, engine, rule, pace, now)


def total(values: Tensor | float, where: Tensor) -> Tensor:
    return (where.double() * values).sum(-1, keepdim=True)


def least(values: Tensor, where: Tensor) -> Tensor:
    return values.where(where, NEVER).amin(-1, keepdim=True)


def _first(among: Tensor, *keys: Tensor) -> Tensor:
    """A mask of the one with the least keys; empty if `among` is."""
    for key in keys:
        among = among & (key == key.where(among, torch.inf).amin(-1, keepdim=True))
    return among & (among.cumsum(-1) == 1)


def attended(r: Requests, chunk: Tensor) -> Tensor:
    return chunk * (r.context - r.left + chunk / 2)


def chunk_ms(r: Requests, engine: Engine, chunk: Tensor) -> Tensor:
    linear = (engine.per_token + engine.per_mean_chunk) * chunk + engine.per_chunk
    return linear + engine.attention * attended(r, chunk)


def _chunk_within(r: Requests, engine: Engine, ms: Tensor) -> Tensor:
    room = (ms - engine.per_chunk).clamp(min=0)
    slope = engine.per_token + engine.per_mean_chunk + engine.attention * (r.context - r.left)
    slope = (slope + (slope * slope + 2 * engine.attention * room).sqrt()) / 2
    return (room / (slope + 1e-12)).floor()


def decode_ms(engine: Engine, decodes: Tensor, tokens: Tensor) -> Tensor:
    each = engine.per_context + engine.per_mean_context / decodes.clamp(min=1)
    return engine.decode_fixed + engine.per_decode * decodes + each * tokens


def _extra_ms(engine: Engine) -> float:
    return max(engine.prefill_fixed - engine.decode_fixed, 0.0)


def _cost_ms(r: Requests, engine: Engine, rule: Rule) -> Tensor:
    held = r.input + r.mean / 2
    share = (held / engine.kv_tokens).clamp(min=1 / engine.slots)
    each = engine.per_context * held + engine.per_decode + engine.decode_fixed * share
    return chunk_ms(r, engine, r.left) + rule.decode_weight * r.mean * each


def _due_after(r: Requests, rule: Rule, e2e_share: Tensor | float = 1.0) -> Tensor:
    lead = (rule.lead_ms * r.long).minimum(0.8 * r.slo_e2e)
    return r.slo_ttft.minimum(e2e_share * (r.slo_e2e - lead))


def key_of(r: Requests, engine: Engine, rule: Rule) -> Tensor:
    cost, due = _cost_ms(r, engine, rule), _due_after(r, rule, rule.e2e_share)
    hopeful = r.arrived + due.clamp(max=FAR_MS) * (1 + cost / rule.cost_scale_ms)
    return hopeful.where(r.standing == HOPEFUL, cost + AGEING * r.arrived)


def in_order(r: Requests) -> Tensor:
    """The requests' indices by (priority, key)."""
    order = r.key.argsort(stable=True)
    return order.gather(-1, r.priority.gather(-1, order).argsort(stable=True))


def _evict(r: Requests, here: Tensor, engine: Engine) -> None:
    while True:
        residents = here & (r.resident > 0)
        over = (total(r.memory, residents) > engine.kv_tokens) & (total(1, residents) > 1)
        if not over.any():
            return
        level = 2 * r.priority + (r.standing == RELEGATED)
        victim = _first(residents & over, -level, r.context - r.left - AGEING * r.arrived)
        stream = victim & (r.left == 0)
        r.standing = r.standing.masked_fill(stream & (r.standing != RELEGATED), URGENT)
        r.key = r.key.where(~stream, AGEING * r.arrived)
        r.resident = r.resident.masked_fill(victim, 0)
        r.left = r.left.where(~victim, r.context - r.shared)


def _pace(
    r: Requests, streams: Tensor, prompts: Tensor, engine: Engine, rule: Rule, now: Tensor
) -> Pace:
    ms = decode_ms(engine, total(1, streams), total(r.context, streams))
    banked = r.first_token + r.slo_tpot * r.generated - now
    gain = RECOVERY * (r.slo_tpot - ms).clamp(min=0)
    tail = (r.long - r.generated).maximum(r.generated / 2)
    lost = (
        (r.first_token - r.arrived > r.slo_ttft)
        | (now + ms - r.arrived > r.slo_e2e)
        | (banked + gain * tail < ms)
    )
    r.standing = r.standing.masked_fill(streams, HOPEFUL).masked_fill(streams & lost, RELEGATED)
    borrowed = gain * (rule.borrow * r.short - r.generated).clamp(min=0)
    margin = engine.margin_ms / MARGIN_TOKENS * r.generated.clamp(max=MARGIN_TOKENS)
    slack = least(banked + borrowed - margin, streams & ~lost)
    tpot = least(r.slo_tpot, streams & ~lost)
    time_left = r.arrived + r.slo_e2e - now
    e2e = least(time_left / (1 + rule.e2e_tail * tail), streams & ~lost)

    hopeful = prompts & (r.standing != RELEGATED)
    fixed = (ms + _extra_ms(engine)).clamp(min=SHORTEST_MS)
    backlog, waiting = total(chunk_ms(r, engine, r.left), hopeful), 1 + total(1, hopeful)
    risk = total(_risk(r, time_left / (TRIAL_STEP * fixed)), streams & ~lost & (r.slo_e2e < NEVER))
    price = rule.e2e_price * fixed * waiting * waiting.sqrt() / (backlog + fixed)
    worth = TRIAL_STEP * fixed * price / (risk + 1 / NEVER)
    pressed = (backlog > rule.pause_ms) & (tpot < NEVER) & (not engine.admit_only)
    wait = rule.most_ms + _extra_ms(engine) + 3 * ms + engine.margin_ms
    decoding = streams & ~(pressed & lost & (now + wait - r.last_token < engine.max_pause_ms))
    ms = decode_ms(engine, total(1, decoding), total(r.context, decoding))
    longest = least(r.last_token, streams) + engine.max_pause_ms - now
    return Pace(decoding, ms, slack, tpot, e2e, worth, longest - engine.margin_ms)


def _risk(r: Requests, steps: Tensor) -> Tensor:
    """The chance that a stream with time for so many steps needs exactly one more."""
    median, reach = MEDIAN_SHARE * r.long, r.generated + steps
    return 2 * reach * (median**2 + r.generated**2) / (median**2 + reach**2) ** 2


def _relegate(
    r: Requests, prompts: Tensor, engine: Engine, rule: Rule, pace: Pace, now: Tensor
) -> None:
    share = (1 - pace.decode_ms / pace.tpot_ms).clamp(min=LEAST_SHARE) * rule.optimism
    waited = now + pace.decode_ms + _extra_ms(engine) + engine.margin_ms - r.arrived
    own, hopeful = chunk_ms(r, engine, r.left), prompts & (r.standing == HOPEFUL)
    place = (order := in_order(r)).argsort()
    ahead = (own * hopeful).gather(-1, order).cumsum(-1).gather(-1, place)
    ahead = ahead + total(own, prompts & (r.standing < HOPEFUL))
    past_saving = waited + own > r.slo_ttft.minimum(r.slo_e2e)
    late = hopeful & (past_saving | (waited + ahead / share.clamp(max=1) > _due_after(r, rule)))
    first = _first(late, place.double())
    up_to = hopeful & (place < total(place + 1, first))
    cost = _cost_ms(r, engine, rule) + AGEING * r.arrived
    dropped = _first(first.where((first & past_saving).any(-1, keepdim=True), up_to), -cost)
    r.standing, r.key = r.standing.masked_fill(dropped, RELEGATED), r.key.where(~dropped, cost)


def _chunks(
    r: Requests, here: Tensor, engine: Engine, rule: Rule, pace: Pace, now: Tensor
) -> Tensor:
    fixed, decodes = pace.decode_ms + _extra_ms(engine), total(1, pace.decoding)
    most = rule.most_ms.minimum((pace.worth_ms - fixed).maximum(LEAST_PREFILL * fixed))
    most = most.minimum(pace.longest_ms - fixed) + NEVER * engine.admit_only
    relegated, resident = r.standing == RELEGATED, here & (r.resident > 0)
    slack = (pace.slack_ms - fixed).maximum(rule.least_ms)
    leftover = (slack - rule.reserve_ms).minimum(pace.e2e_ms - fixed)
    limit, kept = leftover.where(relegated, slack).minimum(most), rule.reserve_share * relegated
    whole = r.left.clamp(max=engine.max_chunk)
    crowd = rule.crowd_ms.minimum(pace.tpot_ms.clamp(min=LEAST_CROWD * engine.decode_fixed))
    level = STANDINGS * r.priority + r.standing
    growth = engine.per_context * r.context + engine.per_decode

    chunks, todo = torch.zeros_like(r.left), here & (r.left > 0)
    used, short = torch.zeros_like(now), torch.zeros_like(now, dtype=torch.bool)
    while todo.any():
        admitted, tokens = (chunks > 0) & ~resident, decodes + chunks.sum(-1, keepdim=True)
        residents = total(1, resident | admitted)
        needed = r.memory + rule.headroom * residents + kept * engine.kv_tokens
        fits = (
            (residents < engine.slots * (1 - kept))
            & (needed <= engine.kv_tokens - total(r.memory, resident | admitted))
            & (pace.decode_ms + total(growth, admitted) + growth <= crowd)
        )
        head = _first(todo & ~resident, level, r.key)
        may_pass = (level == total(level, head)) & (r.standing != URGENT)
        able = resident | (residents == 0) | (fits & (head | may_pass))
        pick = _first(todo & able, level, r.key)

        chunk = _chunk_within(r, engine, limit - used).maximum(IDLE_CHUNK * (tokens == 0))
        if engine.admit_only:
            chunk = whole * (resident | (tokens == 0) | (chunk >= r.left))
        wanted = whole.minimum(engine.token_budget - tokens)
        short |= (pick & (limit < most) & (chunk < wanted)).any(-1, keepdim=True)
        chunk = chunk.minimum(wanted).clamp(min=0) * pick
        chunks, used = chunks + chunk, used + total(chunk_ms(r, engine, chunk), chunk > 0)
        todo = todo & ~pick & (pick & (chunk == whole)).any(-1, keepdim=True)

    latest = _due_after(r, rule) - rule.gather_ms - 2 * fixed - engine.margin_ms
    holding = now < least(r.arrived + latest.minimum(rule.hold_ms - fixed), chunks > 0)
    small = (used < rule.gather_ms) & (decodes + total(chunks, here) < engine.token_budget)
    committed = engine.admit_only * total(chunks, resident) > 0
    return chunks * ~(small & (decodes > 0) & ~committed & (short | holding))
