"""How vLLM's own `schedule()` is made to follow a decision."""

import math
from typing import Any

import vllm

from gpusa_vllm import cache, names, pieces
from gpusa_vllm.front import Front

SPARE = -1  # in place of a cap


class Levers:
    """Between `set` and `release`, a few of vLLM's methods answer by the decision."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._front = scheduler, Front(scheduler)
        self.slots: int = scheduler.max_num_active_reqs
        self.considered: list[Any] = []  # the waiting requests that vLLM was let take, if it could
        self._window = getattr(scheduler, "cache_aware_window", 0)
        self._set = False
        self._caps: dict[Any, float] = {}
        self._offered: set[Any] = set()
        self._spare_tokens = math.inf
        self._adapters: set[int] = set()  # of the running requests in this step, so far

        clip = names.clip_name(scheduler)
        self.is_ready = scheduler._handle_blocked_waiting_request
        self._stock_clip = getattr(scheduler, clip)
        self._stock_align = scheduler._mamba_block_aligned_split
        self._stock_encode = scheduler._try_schedule_encoder_inputs
        scheduler._handle_blocked_waiting_request = self._admit
        setattr(scheduler, clip, self._clip)
        scheduler._mamba_block_aligned_split = self._align
        scheduler._try_schedule_encoder_inputs = self._encode
        self._stock_allocate = scheduler.kv_cache_manager.allocate_slots
        if names.release(vllm.__version__) < (0, 36) and cache.state_blocks(scheduler):
            scheduler.kv_cache_manager.allocate_slots = self._allocate

    def set(self, offered: list[Any], caps: dict[Any, float], spare_tokens: float = 0) -> None:
        """vLLM may admit the requests `offered`, in their order. A request gets at most its cap of
        tokens, and 0 pauses it. Those whose cap is SPARE share `spare_tokens`."""
        scheduler, self._set, self.considered = self._scheduler, True, []
        self._offered, self._caps, self._spare_tokens = set(offered), caps, spare_tokens
        scheduler.max_num_active_reqs = self.slots if offered else 0
        if offered:
            self._front.set(offered)
        if self._window:  # it would reorder the queue, and the rule has counted what is cached
            scheduler.cache_aware_window = 0

    def release(self) -> None:
        scheduler, self._set, self._caps = self._scheduler, False, {}
        scheduler.max_num_active_reqs = self.slots
        if self._window:
            scheduler.cache_aware_window = self._window
        self._adapters.clear()
        self._front.release()

    def _admit(self, request: Any, *args: Any, **kwargs: Any) -> bool:
        """vLLM asks this first of each waiting request, and passes over it on a False."""
        scheduler = self._scheduler
        if self._set:
            # With admissions closed, vLLM comes here only to start the loads that it was told to.
            if scheduler.max_num_active_reqs and request not in self._offered:
                return False
            self._offered.discard(request)
            if not self._offered:
                scheduler.max_num_active_reqs = 0
            if not self._has_adapter_slot(request):
                return False
            self.considered.append(request)
        return self.is_ready(request, *args, **kwargs)

    def _has_adapter_slot(self, request: Any) -> bool:
        """0.32 counts only the adapters that get tokens in this step, and would end the engine once
        a paused request went on."""
        scheduler = self._scheduler
        if not (scheduler.lora_config and request.lora_request):
            return True
        users = (other.lora_request for other in (*scheduler.running, request))
        return len({user.lora_int_id for user in users if user}) <= scheduler.lora_config.max_loras

    def _allocate(self, *args: Any, **kwargs: Any) -> Any:
        """Before 0.36, vLLM takes blocks for the Mamba states that are loaded within a step without
        counting them, and would end the engine if there were none. Only then does this refuse."""
        scheduler = self._scheduler
        if kwargs.get("num_external_computed_tokens") and not kwargs.get("delay_cache_blocks"):
            kept_free = scheduler.kv_cache_manager.watermark_blocks * bool(scheduler.running)
            kwargs["reserved_blocks"] = max(cache.state_blocks(scheduler) - kept_free, 0)
        return self._stock_allocate(*args, **kwargs)

    # vLLM sizes a chunk by these three in turn. Each must see it already capped.

    def _align(
        self, request: Any, wanted: int, local: int = 0, remote: int = 0, **kwargs: Any
    ) -> int:
        """A Mamba chunk that crosses a block's boundary must end on one. vLLM rounds one that stays
        within a block down to nothing, although it runs those where a block exceeds its budget."""
        capped = self._capped(request, request.num_computed_tokens + local + remote, wanted)
        aligned = self._stock_align(request, capped, local, remote, **kwargs)
        return aligned or min(capped, self._stock_align(request, wanted, local, remote, **kwargs))

    def _encode(self, request: Any, computed: int, wanted: int, *args: Any, **kwargs: Any) -> Any:
        wanted = self._capped(request, computed, wanted)
        return self._stock_encode(request, computed, wanted, *args, **kwargs)

    def _clip(self, request: Any, computed: int, wanted: int, *args: Any, **kwargs: Any) -> int:
        if request in self._caps:
            wanted = self._capped(request, computed, wanted)
            self._spare_tokens -= wanted * (self._caps[request] == SPARE)
        tokens = self._stock_clip(request, computed, wanted, *args, **kwargs)
        if tokens > 0 and request.lora_request and request.status.name == "RUNNING":
            # In its own order, 0.32 may have admitted too many adapters, and would now raise.
            adapters = self._adapters | {request.lora_request.lora_int_id}
            if (
                self._scheduler.lora_config
                and len(adapters) > self._scheduler.lora_config.max_loras
            ):
                return 0
            self._adapters = adapters
        return tokens

    def _capped(self, request: Any, computed: int, wanted: int) -> int:
        cap = self._caps.get(request, wanted)
        cap = self._spare_tokens if cap == SPARE else cap
        if cap <= 0:
            return 0
        if cap >= wanted or request.num_tokens - computed <= 1:  # which vLLM may pad with drafts
            return wanted
        return int(min(wanted, max(cap, pieces.least_chunk(self._scheduler, request, computed))))
