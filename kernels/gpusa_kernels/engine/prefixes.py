"""One engine's prefix cache, kept as vLLM keeps it.

A prompt's blocks are cached as they are prefilled. When nobody holds one any longer it stays, in
memory that counts as free, until that is needed; the least recently used goes first.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.engine.costs import Engine, context, running
from gpusa_kernels.engine.table import DECODES, PREFILLS, Request, Table, members
from gpusa_kernels.jit import Array, hot, inlined, internal

# Columns of `Cache.blocks`. The idle blocks are a ring through its last row, the oldest first.
CACHED, HOLDERS, PREVIOUS, NEXT, PAID_AT = range(5)
# Places in `Cache.totals`. PASS counts the times that who pays for each block was worked out.
IDLE_TOKENS, CHANGED, PASS = range(3)


class Prompts(NamedTuple):
    """The blocks of every request of a run."""

    starts: Array  # [N + 1] into `blocks`
    blocks: Array
    tokens: Array  # of each block


class Cache(NamedTuple):
    prompts: Prompts
    blocks: Array  # [blocks + 1, 5]
    held: Array  # [N] how many of its first blocks each request holds
    totals: Array


def empty(prompts: Prompts) -> Cache:
    blocks = np.zeros((len(prompts.tokens) + 1, 5), np.int64)
    blocks[-1, [PREVIOUS, NEXT]] = len(prompts.tokens)
    return Cache(prompts, blocks, np.zeros(len(prompts.starts), np.int64), np.zeros(3, np.int64))


@hot
def look_up(cache: Cache, number: int) -> tuple[int, int]:
    """(tokens of a prompt that are cached, how many of those another request holds)."""
    prompts, cached, shared = cache.prompts, 0, 0
    for at in range(prompts.starts[number], prompts.starts[number + 1]):
        block = prompts.blocks[at]
        if not cache.blocks[block, CACHED]:
            break
        cached += prompts.tokens[block]
        shared += prompts.tokens[block] * (cache.blocks[block, HOLDERS] > 0)
    return cached, shared


@inlined
def discount(cache: Cache, number: int, request: Request) -> None:
    """Take what is cached off a prompt that is not resident. Its last token is always computed."""
    cached, shared = look_up(cache, number)
    request.prefill_left = max(context(request) - max(cached, request.cached_tokens), 1.0)
    request.shared_tokens = min(shared, request.input_len - 1)


@internal
def hold(cache: Cache, number: int, computed: float) -> None:
    """Have a request hold the blocks within its first `computed` tokens, and no others."""
    prompts, first, held = cache.prompts, cache.prompts.starts[number], cache.held[number]
    count, wanted = prompts.starts[number + 1] - first, 0
    if count:
        size = prompts.tokens[prompts.blocks[first]]
        whole = size * (count - 1) + prompts.tokens[prompts.blocks[first + count - 1]]
        wanted = count if computed >= whole else int(computed // size)
    for at in range(first + held, first + wanted):
        block = prompts.blocks[at]
        if cache.blocks[block, CACHED] and not cache.blocks[block, HOLDERS]:
            _unlink(cache, block)
        cache.blocks[block, CACHED] = 1
        cache.blocks[block, HOLDERS] += 1
    for at in range(first + held - 1, first + wanted - 1, -1):  # so that the tail goes first
        block = prompts.blocks[at]
        cache.blocks[block, HOLDERS] -= 1
        if not cache.blocks[block, HOLDERS]:
            _link(cache, block)
    cache.totals[CHANGED] |= held != wanted
    cache.held[number] = wanted


@internal
def follow(cache: Cache, table: Table, numbers: Array, engine: Engine) -> None:
    """Bring the cache up to date with the engine, and the requests' costs with the cache.
    `numbers` has each request's number by its serial."""
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            computed = (context(request) - request.prefill_left) * request.resident
            hold(cache, numbers[request.serial], computed)
    free = engine.kv_tokens - running(table, engine).held_tokens
    while cache.totals[IDLE_TOKENS] > max(free, 0.0):
        oldest = cache.blocks[len(cache.blocks) - 1, NEXT]
        _unlink(cache, oldest)
        cache.blocks[oldest, CACHED], cache.totals[CHANGED] = 0, 1
    if cache.totals[CHANGED]:
        cache.totals[CHANGED] = 0
        cache.totals[PASS] += 1
        for kind in (DECODES, PREFILLS):
            for row in members(table, kind):
                request = table.requests[row]
                number = numbers[request.serial]
                if request.resident:
                    request.shared_tokens = min(_paid_for(cache, number), request.input_len - 1)
                else:
                    discount(cache, number, request)


@inlined
def _paid_for(cache: Cache, number: int) -> int:
    """Tokens of a resident's that count as another's: the first holder in each pass pays."""
    prompts, shared = cache.prompts, 0
    for at in range(prompts.starts[number], prompts.starts[number] + cache.held[number]):
        block = prompts.blocks[at]
        shared += prompts.tokens[block] * (cache.blocks[block, PAID_AT] == cache.totals[PASS])
        cache.blocks[block, PAID_AT] = cache.totals[PASS]
    return shared


@inlined
def _link(cache: Cache, block: int) -> None:
    ring, end = cache.blocks, len(cache.blocks) - 1
    ring[block, PREVIOUS], ring[block, NEXT] = ring[end, PREVIOUS], end
    ring[ring[end, PREVIOUS], NEXT] = block
    ring[end, PREVIOUS] = block
    cache.totals[IDLE_TOKENS] += cache.prompts.tokens[block]


@inlined
def _unlink(cache: Cache, block: int) -> None:
    ring = cache.blocks
    ring[ring[block, PREVIOUS], NEXT] = ring[block, NEXT]
    ring[ring[block, NEXT], PREVIOUS] = ring[block, PREVIOUS]
    cache.totals[IDLE_TOKENS] -= cache.prompts.tokens[block]
