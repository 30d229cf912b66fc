"""The private names of vLLM's that the hook uses, and whether this vLLM has them."""

import inspect
import re
from collections import deque
from typing import Any

OLDEST, NEWEST = (0, 32), (0, 36)  # the releases that are tested

# Paths from the scheduler.
ATTRIBUTES = (
    *("requests", "running", "waiting", "kv_holding_waiting", "num_waiting_for_streaming_input"),
    *("max_num_active_reqs", "max_num_scheduled_tokens", "max_num_encoder_input_tokens"),
    *("num_spec_tokens", "num_lookahead_tokens", "num_prefill_lookahead", "lora_config"),
    *("block_size", "hash_block_size", "need_mamba_block_aligned_split", "is_encoder_decoder"),
    *("connector", "requires_kv_delivery", "encoder_cache_manager.num_freeable_slots"),
    "encoder_cache_manager.get_cached_num_encoder_embeds",
    "kv_cache_manager.block_pool.get_num_free_blocks",
    *("kv_cache_manager.block_pool.num_gpu_blocks", "kv_cache_manager.get_blocks"),
    "kv_cache_manager.allocate_slots",
    "kv_cache_manager.coordinator.find_longest_cache_hit",
    "kv_cache_manager.coordinator.single_type_managers",
    *("kv_cache_manager.prefix_cache_lookup_enabled", "kv_cache_manager.watermark_blocks"),
)
# Methods of the scheduler, with the parameters that they must begin with.
METHODS = {
    "_free_request": ("request",),
    "_handle_blocked_waiting_request": ("request",),
    "_handle_stopped_request": ("request",),
    "_is_blocked_waiting_status": ("status",),
    "_mamba_block_aligned_split": (
        *("request", "num_new_tokens"),
        *("num_new_local_computed_tokens", "num_external_computed_tokens"),
    ),
    "_preempt_request": ("request", "timestamp", "drop_stale_output"),
    "_request_blocks_can_be_freed": ("request",),
    "_request_remaining_blocks": ("request",),
    "_try_schedule_encoder_inputs": ("request", "num_computed_tokens", "num_new_tokens"),
}
CLIP_NAMES = "_reserve_prefill_lookahead", "_clip_prefill_chunk_end"  # it was renamed in 0.36
OF_REQUESTS = "is_prefill_chunk", "num_computed_tokens", "block_hashes", "mm_features"


def release(version: str) -> tuple[int, ...]:
    """Raises for one that is too old. A newer one is judged by its names."""
    found = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if found and found < OLDEST:
        raise RuntimeError(
            f"gpusa_vllm needs vLLM {OLDEST[0]}.{OLDEST[1]} or later, and this is {version}; "
            "upgrade vLLM, or start without --scheduler-cls"
        )
    return found


def clip_name(scheduler: Any) -> str:
    """The method through which both of vLLM's loops size a request's tokens."""
    return next((name for name in CLIP_NAMES if hasattr(scheduler, name)), CLIP_NAMES[-1])


def missing(scheduler: Any, stock: type, request_class: Any) -> list[str]:
    """`stock` is vLLM's own class, since the hook's overrides some of the methods."""
    names = [path for path in ATTRIBUTES if not _has(scheduler, path)]
    sized = {clip_name(scheduler): ("request", "num_computed_tokens", "num_new_tokens")}
    for name, wanted in (METHODS | sized).items():
        method = getattr(stock, name, lambda: None)
        found = [word for word in inspect.signature(method).parameters if word != "self"]
        if tuple(found[: len(wanted)]) != wanted:
            names.append(f"{name}({', '.join(wanted)})")
    assigned = request_class.__init__.__code__.co_names
    names += [f"Request.{name}" for name in OF_REQUESTS if name not in assigned]
    waiting = getattr(scheduler, "waiting", None)
    queue = getattr(waiting, "_queue", waiting)
    return names + ["waiting._heap"] * (not (isinstance(queue, deque) or hasattr(queue, "_heap")))


def _has(found: Any, path: str) -> bool:
    for name in path.split("."):
        found = getattr(found, name, _has)
    return found is not _has
