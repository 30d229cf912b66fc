"""An engine's limits, and what its steps cost in time and memory."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from gpusa_kernels.engine.table import CHUNKED, DECODES, PREFILLS, Request, Table, members
from gpusa_kernels.jit import hot, inlined

TERMS = 10  # coefficients of the latency model
USUAL_CONTEXT = 1000.0  # tokens


class Engine(NamedTuple):
    """Every field is a float. The first TERMS are the coefficients of the latency model."""

    per_token: float
    per_chunk: float
    per_mean_chunk: float
    prefill_fixed: float
    per_context: float
    per_decode: float
    per_mean_context: float
    decode_fixed: float
    attention: float
    per_encoder_token: float
    drafts: float  # tokens that a decode request has verified in a step, beside its own
    tokens_per_step: float  # that a decode request makes, on average
    margin_ms: float  # kept in hand before every deadline, against error in the model
    calibrated: float  # 1 once the model is the engine's own, and no longer a guess
    slots: float
    token_budget: float  # of one step
    max_chunk: float  # of one request in one step
    kv_tokens: float
    admit_only: float  # 1 if the caller can only admit, and the engine chooses its own chunks
    adapter_slots: float  # LoRA adapters that can be in use at once
    encoder_budget: float  # tokens that the encoder can take in this step


class Step(NamedTuple):
    """The shape of one forward pass."""

    prefills: float  # requests that have a chunk in it
    prefill_tokens: float
    decodes: float
    context_tokens: float  # summed over the decode requests
    attended: float = 0  # pairs of tokens: chunk * (already prefilled + chunk / 2), summed
    draft_tokens: float = 0
    encoder_tokens: float = 0


class Running(NamedTuple):
    """What the resident requests take."""

    residents: float
    held_tokens: float  # of the KV cache
    decodes: float  # that are not paused
    context_tokens: float  # of those
    holders: int  # prefill requests that hold memory, whether or not they are resident


@register_jitable
def features(step: Step) -> tuple[float, ...]:
    """What multiplies each coefficient. A step is one forward pass, so it pays one fixed cost:
    the prefill's if it has a prefill. A draft costs as much as a token of a prompt."""
    prefills, tokens, decodes, context, pairs, drafts, encoded = step
    chunk, each = tokens / (prefills or 1.0), context / (decodes or 1.0)
    mixed = 1.0 if prefills else 0.0
    tokens += drafts
    return tokens, prefills, chunk, mixed, context, decodes, each, 1 - mixed, pairs, encoded


@register_jitable
def step_ms(coefficients: tuple[float, ...], step: Step) -> float:
    """The time of a step, for Python and compiled code alike. An `Engine` gives `coefficients`."""
    ms = 0.0
    for term, feature in enumerate(features(step)):
        ms += coefficients[term] * feature
    return ms


@inlined
def decode_ms(engine: Engine, decodes: float, context_tokens: float) -> float:
    """The time of a step that only decodes."""
    drafts = decodes * engine.drafts
    return step_ms(engine, Step(0.0, 0.0, decodes, context_tokens, 0.0, drafts, 0.0))


@inlined
def lone_decode_ms(engine: Engine) -> float:
    """The unit of the rule's own times, so that none of them is set for one GPU."""
    return max(decode_ms(engine, 1.0, USUAL_CONTEXT), 1e-3)


@inlined
def prefill_overhead_ms(engine: Engine) -> float:
    """What a step pays for having any prefill in it."""
    return max(engine.prefill_fixed - engine.decode_fixed, 0.0)


@inlined
def context(request: Request) -> float:
    return request.input_len + request.generated


@inlined
def memory(engine: Engine, request: Request) -> float:
    """The KV tokens that it holds when resident, with room for its next step."""
    return context(request) + 1 + engine.drafts - request.shared_tokens + request.extra_memory


@inlined
def attended(request: Request, chunk: float) -> float:
    return chunk * (context(request) - request.prefill_left + chunk / 2)


@inlined
def encoded(request: Request, chunk: float) -> float:
    """The encoder's tokens for its next chunk. Items after the first are taken as evenly spread."""
    past = chunk - request.item_after
    return request.item_tokens + _later_items(request) * past if past > 0 else 0.0


@inlined
def _later_items(request: Request) -> float:
    rest = max(request.prefill_left - request.item_after, 1.0)
    return (request.encoder_tokens - request.item_tokens) / rest


@inlined
def chunk_ms(engine: Engine, request: Request, chunk: float) -> float:
    """The most that its next chunk adds to a step that has a prefill."""
    linear = (engine.per_token + engine.per_mean_chunk) * chunk + engine.per_chunk
    ms = linear + engine.attention * attended(request, chunk)
    return ms + engine.per_encoder_token * encoded(request, chunk) if request.item_tokens else ms


@inlined
def prefill_ms(engine: Engine, request: Request) -> float:
    return chunk_ms(engine, request, request.prefill_left)


@inlined
def chunk_within(engine: Engine, request: Request, ms: float) -> float:
    """The inverse of `chunk_ms`, rounded down."""
    text = _tokens_within(engine, request, ms, 0.0)
    if not request.item_tokens or text <= request.item_after:
        return text
    ms -= engine.per_encoder_token * request.item_tokens
    later = engine.per_encoder_token * _later_items(request)
    return max(_tokens_within(engine, request, ms, later), request.item_after)


@inlined
def _tokens_within(engine: Engine, request: Request, ms: float, more_per_token: float) -> float:
    room = max(ms - engine.per_chunk, 0.0)
    done = context(request) - request.prefill_left
    slope = engine.per_token + engine.per_mean_chunk + engine.attention * done + more_per_token
    if engine.attention:
        slope = (slope + np.sqrt(slope * slope + 2 * engine.attention * room)) / 2
    return np.floor(room / (slope + 1e-12))


@inlined
def added_decode_ms(engine: Engine, context_tokens: float) -> float:
    """What one more decode request of this length adds to each step."""
    own = engine.per_decode + engine.per_token * engine.drafts
    return own + engine.per_context * context_tokens


@inlined
def token_ms(engine: Engine, request: Request) -> float:
    """The time that each of its output tokens takes from other requests on a full engine."""
    held = request.input_len + request.mean_output / 2
    own = held - request.shared_tokens + request.extra_memory
    share = max(own / engine.kv_tokens, 1 / engine.slots)
    fixed = engine.decode_fixed + engine.per_mean_context * held
    return (added_decode_ms(engine, held) + fixed * share) / engine.tokens_per_step


@hot
def running(table: Table, engine: Engine) -> Running:
    residents = held = decodes = tokens = 0.0
    holders = 0
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            if request.resident:
                residents, held = residents + 1, held + memory(engine, request)
            if kind == PREFILLS:
                holders += request.resident or request.loaded
            elif not request.paused:
                decodes, tokens = decodes + 1, tokens + context(request)
    return Running(residents, held, decodes, tokens, holders)


@inlined
def decided_step(table: Table, engine: Engine, load: Running) -> Step:
    tokens = pairs = items = 0.0
    for row in members(table, CHUNKED):
        request = table.requests[row]
        tokens, pairs = tokens + request.chunk, pairs + attended(request, request.chunk)
        items += encoded(request, request.chunk)
    chunks, drafts = float(table.sizes[CHUNKED]), load.decodes * engine.drafts
    return Step(chunks, tokens, load.decodes, load.context_tokens, pairs, drafts, items)
