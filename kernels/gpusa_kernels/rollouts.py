"""Play candidates over sampled futures in plain torch, on any device."""

import torch
from torch import Tensor

from gpusa_kernels import engine as col
from gpusa_kernels.engine import ADMITTED, MAX_STEPS, Candidates, Engine, Futures, Rule
from gpusa_kernels.rule import (
    Requests,
    attended,
    chunk_ms,
    decide,
    decode_ms,
    in_order,
    key_of,
    least,
    total,
)


def rollout(futures: Futures, candidates: Candidates) -> Tensor:
    """[K, S, RESULTS]: what comes of each candidate in each future."""
    table, outputs, rules = lay_out(futures, candidates)
    r, rule, engine = Requests(*table.unbind(-1)), Rule(*rules.T[..., None]), futures.engine
    now, unfinished = torch.zeros_like(outputs[:, :1]), torch.ones_like(outputs, dtype=torch.bool)
    met, latency, left_over, left_ms, prefilled_at, decisions = now.repeat(col.RESULTS, 1, 1)
    forecast = outputs.shape[1] > candidates.keys.shape[1]
    for _ in range(MAX_STEPS):
        if not (going := unfinished.any(-1, keepdim=True)).any():
            break
        now = now.maximum(least(r.arrived, unfinished) * going)
        here = unfinished & (r.arrived <= now)
        until = least(r.arrived, unfinished & ~here)
        rule = rule._replace(least_ms=rule.least_ms * ~(forecast & (until == col.NEVER)))
        decoding, chunks = decide(r, here, engine, rule, now)
        prompts = total(1, here & (r.left > 0))
        last = here & (r.left > 0) & (until == col.NEVER)
        left_over = left_over.maximum(total(1, last))
        left_ms = left_ms.maximum(total(chunk_ms(r, engine, r.left), last))
        decodes, context = total(1, decoding), total(r.context, decoding)

        # With no prompt, every step is the same until a request comes or goes, or the cache fills.
        alike = ((until - now) / decode_ms(engine, decodes, context)).ceil()
        alike = alike.minimum(least(outputs - r.generated, decoding))
        alike = alike.minimum(((engine.kv_tokens - total(r.memory, decoding)) / decodes).floor())
        steps = alike.clamp(min=1).where(going & (prompts == 0), 1)
        ms = decode_ms(engine, decodes, context + decodes * (steps - 1) / 2)
        ms = going * steps * (ms + _prefill_ms(r, engine, chunks))
        now = now + ms

        done = _advance(r, engine, decoding, chunks, steps, now) & (r.generated >= outputs)
        met, latency = met + total(1, done & _met(r, now)), latency + total(now - r.arrived, done)
        prefilled_at = now.where(total(chunks, here) > 0, prefilled_at)
        unfinished, decisions = unfinished & ~done, decisions + going
    latency = latency + total((now - r.arrived).clamp(min=0), unfinished)
    results = torch.cat((met, latency, left_over, left_ms, prefilled_at, decisions), -1)
    return results.view(len(candidates.rules), -1, col.RESULTS)


def lay_out(futures: Futures, candidates: Candidates) -> tuple[Tensor, Tensor, Tensor]:
    """(requests, outputs, rules) of each of the K * S rollouts. The requests are in the order of
    (priority, key), and priorities are replaced by their ranks."""
    (count, present), samples = candidates.keys.shape, len(futures.outputs)
    table, outputs = futures.requests.repeat(count, 1, 1), futures.outputs.repeat(count, 1)
    rules, standing, keys = (part.repeat_interleave(samples, 0) for part in candidates)
    r = Requests(*table.unbind(-1))
    r.key.copy_(key_of(r, futures.engine, Rule(*rules.T[..., None])))
    r.key[:, :present], r.standing[:, :present] = keys, standing
    priority = r.priority.contiguous()
    r.priority.copy_(torch.searchsorted(priority.sort().values, priority))
    order = in_order(r)
    return table.take_along_dim(order[..., None], 1), outputs.gather(-1, order), rules


def _prefill_ms(r: Requests, engine: Engine, chunks: Tensor) -> Tensor:
    count, tokens = total(1, chunks > 0), chunks.sum(-1, keepdim=True)
    ms = (count > 0).double() * (engine.prefill_fixed - engine.decode_fixed)
    ms = ms + (engine.per_token + engine.per_mean_chunk / count.clamp(min=1)) * tokens
    return ms + engine.per_chunk * count + engine.attention * total(attended(r, chunks), chunks > 0)


def _advance(
    r: Requests, engine: Engine, decoding: Tensor, chunks: Tensor, steps: Tensor, end: Tensor
) -> Tensor:
    """Returns who made tokens."""
    admitted = (chunks > 0) & (r.resident == 0)
    if engine.admit_only:
        r.standing = r.standing.masked_fill(admitted, ADMITTED)
        r.key = r.key.where(~admitted, end + col.TIE * r.arrived)
    r.resident, r.left = r.resident + admitted, r.left - chunks
    making = decoding | ((chunks > 0) & (r.left == 0))
    r.first_token = end.where(making & (r.generated == 0), r.first_token)
    r.generated, r.last_token = r.generated + steps * making, end.where(making, r.last_token)
    return making


def _met(r: Requests, now: Tensor) -> Tensor:
    steady = now - r.first_token <= r.slo_tpot * (r.generated - 1)
    return steady & (r.first_token - r.arrived <= r.slo_ttft) & (now - r.arrived <= r.slo_e2e)
