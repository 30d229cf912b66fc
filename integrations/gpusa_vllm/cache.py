"""vLLM's KV cache, in tokens."""

import math
from typing import Any


def cached(scheduler: Any, request: Any) -> tuple[int, int]:
    """A waiting request's (tokens that need no computing, those of them that take no free block).

    A cached block that no request holds is among the free ones. Asked below the level that
    counts hits.
    """
    cache = scheduler.kv_cache_manager
    if request.num_computed_tokens:  # it was loaded from elsewhere, or is a session's next turn
        return request.num_computed_tokens, request.num_computed_tokens
    if not cache.prefix_cache_lookup_enabled(request):
        return 0, 0
    hit = cache.coordinator.find_longest_cache_hit(request.block_hashes, request.num_tokens - 1)
    blocks, tokens = hit[0][0] if hit[0] else (), hit[1]
    return tokens, tokens * sum(block.ref_cnt > 0 for block in blocks) // max(len(blocks), 1)


def free_tokens(scheduler: Any) -> float:
    """What is left once each running request has blocks for its whole prompt and its next token."""
    if len(scheduler.kv_cache_config.kv_cache_groups) != 1:
        return math.inf  # no cache, or a hybrid one whose blocks do not convert to tokens
    size, blocks = scheduler.block_size, scheduler.kv_cache_manager.block_pool.get_num_free_blocks()
    for request in scheduler.running:
        if request.is_prefill_chunk:
            blocks -= -request.num_computed_tokens // size - -request.num_tokens // size
        elif not request.num_computed_tokens % size:
            blocks -= 1
    return blocks * size
