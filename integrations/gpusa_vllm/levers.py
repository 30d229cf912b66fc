"""What the hook leans on in vLLM's scheduler, and which of it this server has."""

from collections import deque
from typing import Any

from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.request import Request

# Names that vLLM does not promise, as paths from the scheduler.
FOR_ORDER = (
    *("requests", "running", "waiting", "max_num_active_reqs", "max_num_scheduled_tokens"),
    *("num_waiting_for_streaming_input", "block_size", "kv_cache_config.kv_cache_groups"),
    "kv_cache_manager.block_pool.get_num_free_blocks",
    "kv_cache_manager.coordinator.find_longest_cache_hit",
    "kv_cache_manager.prefix_cache_lookup_enabled",
    *("_free_request", "_handle_blocked_waiting_request", "_handle_stopped_request"),
    "_is_blocked_waiting_status",
)
OF_REQUESTS = "is_prefill_chunk", "num_output_placeholders", "num_computed_tokens", "block_hashes"
FOR_STEPS = "_reserve_prefill_lookahead", "_preempt_request", "need_mamba_block_aligned_split"


def missing(scheduler: Any, paths: tuple[str, ...]) -> list[str]:
    return [path for path in paths if not _has(scheduler, path)]


def missing_for_order(scheduler: Any) -> list[str]:
    names = missing(scheduler, FOR_ORDER)
    names += [f"Request.{n}" for n in OF_REQUESTS if n not in Request.__init__.__code__.co_names]
    waiting = vars(scheduler).get("waiting")
    queue = getattr(waiting, "_queue", waiting)
    return names + ["waiting._heap"] * (not (isinstance(queue, deque) or hasattr(queue, "_heap")))


def why_admit_only(scheduler: Any) -> str | None:
    """What rules out chunk sizes, pauses and evictions here, if anything does."""
    if names := missing(scheduler, FOR_STEPS):
        return f"this vLLM lacks {', '.join(names)}"
    config = scheduler.vllm_config
    untested = {
        "chunked prefill off": not config.scheduler_config.enable_chunked_prefill,
        "speculative decoding": config.speculative_config is not None,
        "pipeline parallelism": config.parallel_config.pipeline_parallel_size > 1,
        "an encoder": scheduler.is_encoder_decoder or scheduler.max_num_encoder_input_tokens,
        "a KV connector": scheduler.connector is not None,
        "Mamba's aligned chunks": scheduler.need_mamba_block_aligned_split,
    }
    found = [name for name, present in untested.items() if present]
    return f"the server has {' and '.join(found)}" if found else None


def _has(scheduler: Any, path: str) -> bool:
    first, *rest = path.split(".")
    # The hook overrides some of these methods, so they are looked for on vLLM's own class.
    found = vars(scheduler).get(first, getattr(Scheduler, first, _has))
    for name in rest:
        found = getattr(found, name, _has)
    return found is not _has
