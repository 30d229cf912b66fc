"""The pieces into which vLLM can cut a prompt, and what its encoder has yet to do for it."""

from typing import Any


def least_chunk(scheduler: Any, request: Any, computed: int) -> int:
    """vLLM would round a smaller chunk down to nothing."""
    config, left = scheduler.scheduler_config, request.num_tokens - computed
    if not config.enable_chunked_prefill:
        return left
    lookahead, alignment = scheduler.num_prefill_lookahead, _alignment(scheduler)
    least = 0
    if config.disable_chunked_mm_input:
        for feature in request.mm_features:
            place = feature.mm_position
            if place.offset <= computed + lookahead + alignment:
                least = max(least, place.offset + place.length - computed)
        if least and scheduler.need_mamba_block_aligned_split:
            least += scheduler.block_size
    return min(max(least, lookahead) + alignment, left)


def encoder_work(scheduler: Any, request: Any, computed: int) -> tuple[int, int, int]:
    """(The encoder's tokens for all the items still to be encoded, those for the first of them,
    the tokens of the prompt between `computed` and that item)."""
    items: dict[str, tuple[int, int]] = {}
    for number, feature in enumerate(request.mm_features):
        place = feature.mm_position
        if scheduler.is_encoder_decoder:
            pending = not computed
        else:
            cached = scheduler.encoder_cache_manager.get_cached_num_encoder_embeds(request, number)
            pending = cached is None and place.offset + place.length > computed
        if pending:
            # A drafter reads ahead, so an item is encoded that much sooner.
            after = max(place.offset - computed - scheduler.num_prefill_lookahead, 0)
            items.setdefault(feature.identifier, (request.get_num_encoder_embeds(number), after))
    first, after = next(iter(items.values()), (0, 0))
    return sum(tokens for tokens, _ in items.values()), first, after


def encoder_budget(scheduler: Any) -> int:
    """Its output waits in a cache until the prefill has read it, so that must have room too."""
    room = scheduler.encoder_cache_manager.num_freeable_slots
    return min(scheduler.max_num_encoder_input_tokens, room)


def _alignment(scheduler: Any) -> int:
    """From 0.36, chunks may have to end on multiples of this, and not one token before the end."""
    alignment = getattr(scheduler, "prefill_chunk_alignment", 1)
    return alignment + 1 if alignment > 1 else 0
