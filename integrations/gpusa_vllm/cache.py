"""What vLLM's KV cache and its connector hold of a request, and what the request will take."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple


class Found(NamedTuple):
    """Of a waiting request, in tokens."""

    cached: int  # that need no computing, here or in the connector
    local: int  # of those, in this engine's cache
    shared: int  # of those, that take no free block: it or another request holds them
    memory: float  # that its admission takes
    loads: bool = False  # the connector fetches its part between steps, before it can run


def state_blocks(scheduler: Any) -> int:
    """The blocks that hold one Mamba state of a cached prefix."""
    managers = scheduler.kv_cache_manager.coordinator.single_type_managers
    groups = sum("Mamba" in type(manager).__name__ for manager in managers)
    return groups if scheduler.need_mamba_block_aligned_split else 0


class Cache:
    """vLLM rations blocks, and the step rule counts tokens. A block counts as the tokens by which a
    request grows for each block that it takes, in all the groups of layers together."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._manager = scheduler, scheduler.kv_cache_manager
        managers = self._manager.coordinator.single_type_managers
        self._groups = Counter(manager.block_size for manager in managers)  # by block size
        self._block_tokens = 1 / sum(1 / m.block_size for m in managers) if managers else 0
        self.size = int((self._manager.block_pool.num_gpu_blocks - 1) * self._block_tokens)
        self.asks_connector = True

    def look_up(self, request: Any, ask_connector: bool = True) -> Found | None:
        """None while the connector has no answer. No hit is counted in vLLM's statistics."""
        scheduler, manager = self._scheduler, self._manager
        blocks = scheduler._request_remaining_blocks(request) + manager.watermark_blocks
        if computed := request.num_computed_tokens:  # loaded, or a session's next turn
            return Found(computed, computed, computed, blocks * self._block_tokens)
        local = shared = 0
        if manager.prefix_cache_lookup_enabled(request):
            hashes, longest = request.block_hashes, request.num_tokens - 1
            groups, local, *_ = manager.coordinator.find_longest_cache_hit(hashes, longest)
            # A cached block that no request holds is among the free ones.
            held = [sum(b.ref_cnt > 0 and not b.is_null for b in group) for group in groups]
            shared = min(int(sum(held) * self._block_tokens), local)
            blocks = max(blocks - sum(held), 0)
        found = Found(local, local, shared, blocks * self._block_tokens)
        if scheduler.connector is None or not (ask_connector and self.asks_connector):
            return found
        whole = local - local % scheduler.block_size
        remote, loads = scheduler.connector.get_num_new_matched_tokens(request, whole)
        if remote is None:
            return None
        if whole + remote <= local:
            return found
        blocks += 0 if loads else state_blocks(scheduler)  # beside the state that it computes
        return Found(whole + remote, local, shared, blocks * self._block_tokens, loads)

    def shared(self, request: Any) -> int:
        """The tokens of a running request whose blocks another one holds too."""
        groups = self._manager.get_blocks(request.request_id).blocks
        count = sum(b.ref_cnt > 1 and not b.is_null for group in groups for b in group)
        return int(count * self._block_tokens)

    def free_tokens(self) -> float:
        """What is left once each running request has blocks for its whole prompt and next step."""
        if not self._groups:
            return math.inf
        scheduler, ends = self._scheduler, []
        blocks = self._manager.block_pool.get_num_free_blocks()
        for request in scheduler.running:
            if request.is_prefill_chunk:
                blocks -= scheduler._request_remaining_blocks(request)
            else:
                ends.append(request.num_computed_tokens + scheduler.num_lookahead_tokens - 1)
        step = 1 + scheduler.num_spec_tokens
        for size, groups in self._groups.items():
            blocks -= groups * sum([(end % size + step) // size for end in ends])
        if blocks < 0 and scheduler.connector and scheduler.connector.has_pending_block_frees():
            return 0  # vLLM then waits for those blocks, and evicts nobody
        return blocks * self._block_tokens


class Prefixes:
    """Which waiting requests gain from a prefill: each is listed under its first uncached block."""

    def __init__(self, hash_block_size: int) -> None:
        self._size = hash_block_size
        self._waiting: defaultdict[bytes, dict[Any, None]] = defaultdict(dict)
        self._blocks: dict[Any, bytes] = {}

    def watch(self, request: Any, cached: int) -> None:
        self.forget(request)
        if (at := cached // self._size) < len(request.block_hashes):
            block = self._blocks[request] = request.block_hashes[at]
            self._waiting[block][request] = None

    def forget(self, request: Any) -> None:
        if (block := self._blocks.pop(request, None)) is not None:
            del self._waiting[block][request]
            if not self._waiting[block]:
                del self._waiting[block]

    def gaining(self, request: Any, chunk: int) -> list[Any]:
        """Those whose next block is in the chunk of `request` that has just been scheduled."""
        self.forget(request)
        end = request.num_computed_tokens
        blocks = request.block_hashes[max(end - chunk, 0) // self._size : end // self._size]
        return [other for block in blocks for other in self._waiting.get(block, ())]
