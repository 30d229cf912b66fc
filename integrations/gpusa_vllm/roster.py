"""vLLM's requests as the dispatcher knows them, kept current."""

import itertools
from collections.abc import Callable
from typing import Any

from gpusa.online import LiveDispatcher, Needs, SeqState
from gpusa_vllm import pieces
from gpusa_vllm.cache import Cache, Found, Prefixes
from gpusa_vllm.levers import Levers

MOST_LOOK_UPS = 128  # after one step, so that a long queue with one prefix cannot stall the engine
CACHE_STEPS = 4  # cached blocks may also be lost; this often, one waiting request is looked up


class Roster:
    def __init__(self, scheduler: Any, dispatcher: LiveDispatcher, levers: Levers) -> None:
        self._scheduler, self._dispatcher, self._levers = scheduler, dispatcher, levers
        self.cache, self._prefixes = Cache(scheduler), Prefixes(scheduler.hash_block_size)
        self.seqs: dict[Any, SeqState] = {}  # by request object, since ids may be reused
        self.prefilling: dict[SeqState, None] = {}  # running, with part of a prompt left
        self.to_load: dict[SeqState, float] = {}  # the memory that each one's load will take
        self._blocked: dict[SeqState, None] = {}  # on a grammar, a load or the connector's answer
        self._stale: dict[Any, None] = {}  # waiting requests that are due to be looked up
        self._extra_memory: dict[SeqState, float] = {}
        self._steps, self.stocked = 0, False

    def add(self, seq: SeqState, now: float) -> None:
        self.seqs[seq.request] = seq
        self.stocked &= seq.request.status.name != "RUNNING"
        if not self._enter(seq, now):
            self._blocked[seq] = None

    def remove(self, request: Any, now: float, completed: bool) -> None:
        if seq := self.seqs.pop(request, None):
            self._no_longer_waits(seq)
            self.prefilling.pop(seq, None)
            self._extra_memory.pop(seq, None)
            seq.generated = request.num_output_tokens
            if seq in self._blocked:
                del self._blocked[seq]
                self._dispatcher.add(seq)  # so that it is counted like any other
            self._dispatcher.finish(seq, now, completed)

    def preempted(self, request: Any, now: float) -> None:
        """The connector is asked after the step, once it has been told of the eviction."""
        if seq := self.seqs.get(request):
            self.prefilling.pop(seq, None)
            self._stale[request] = None
            self._look_up(seq, now, ask_connector=False)

    def unblock(self, now: float, is_ready: Callable[[Any], bool]) -> None:
        for seq in list(self._blocked):
            if is_ready(seq.request) and self._enter(seq, now):
                del self._blocked[seq]

    def after_step(self, chunks: dict[SeqState, int], now: float) -> None:
        """Take in what vLLM did with the waiting requests, and the `chunks` that it scheduled."""
        for request in self._levers.considered:
            seq = self.seqs.get(request)
            if seq is None or seq.row < 0 or seq in chunks:
                continue
            if self._scheduler._is_blocked_waiting_status(request.status):  # its load has begun
                self._no_longer_waits(seq)
                self._dispatcher.withdraw(seq)
                self._blocked[seq] = None
            else:  # it may need more than was thought
                self._stale[request] = None
        for seq, chunk in chunks.items():
            self._no_longer_waits(seq)
            if seq.reused is None:
                cached = min(seq.request.num_computed_tokens - chunk, seq.input_len)
                seq.reused = cached, cached and min(self.cache.shared(seq.request), cached)
            self._stale |= dict.fromkeys(self._prefixes.gaining(seq.request, chunk))
            if seq.request.is_prefill_chunk:
                self.prefilling[seq] = None
                self._set_needs(seq, seq.request.num_computed_tokens, False)
            else:
                self.prefilling.pop(seq, None)

    def refresh(self, now: float) -> None:
        """Look up the waiting requests whose place in the cache may have changed."""
        self._steps += 1
        if self._dispatcher.prefills and self._steps % CACHE_STEPS == 0:
            self._stale[self._dispatcher.in_turn(self._steps // CACHE_STEPS).request] = None
        for request in list(itertools.islice(self._stale, MOST_LOOK_UPS)):
            del self._stale[request]
            if request.status.name != "RUNNING":
                self._look_up(self.seqs[request], now)

    def take_stock(self, at_ms: float) -> None:
        """The running requests as they will be once the steps under way have ended."""
        model, seqs = self._dispatcher.timing.model, [self.seqs[r] for r in self._scheduler.running]
        kept = model.accepted / model.drafts if model.drafts else 1  # of the drafts in flight
        for seq in seqs:
            request, seq.resident = seq.request, True
            if request.is_prefill_chunk:
                seq.prefilled = request.num_computed_tokens
                seq.generated = request.num_output_tokens + request.num_output_placeholders
                self.prefilling[seq] = None
            else:
                made = request.num_tokens - seq.input_len
                pending = request.num_computed_tokens + 1 - request.num_tokens
                seq.generated = made + (1 + kept * (pending - 1) if pending > 0 else not made)
                seq.prefilled = seq.input_len + int(seq.generated)
                seq.first_token_ms = seq.first_token_ms or at_ms
        self._dispatcher.update(seqs, at_ms)
        self.stocked = True

    def _enter(self, seq: SeqState, now: float) -> bool:
        """Give the dispatcher a request, unless vLLM could not run it yet."""
        request = seq.request
        if self._scheduler._is_blocked_waiting_status(request.status):
            return False
        if (found := self.cache.look_up(request)) is None:
            return False
        seq.prefilled, seq.shared_tokens = found.cached, found.shared
        self._dispatcher.add(seq)
        self._note(seq, found, now)
        return True

    def _look_up(self, seq: SeqState, now: float, ask_connector: bool = True) -> None:
        if found := self.cache.look_up(seq.request, ask_connector):
            self._note(seq, found, now)

    def _note(self, seq: SeqState, found: Found, now: float) -> None:
        request = seq.request
        seq.resident, seq.generated = False, request.num_output_tokens
        seq.prefilled, seq.shared_tokens = found.cached, found.shared
        self._dispatcher.update([seq], now)
        self._extra_memory[seq] = found.memory - (request.num_tokens - found.shared)
        self._set_needs(seq, found.cached, request.num_computed_tokens > 0)
        self._prefixes.watch(request, found.local)
        if found.loads:
            self.to_load[seq] = found.memory
        else:
            self.to_load.pop(seq, None)

    def _set_needs(self, seq: SeqState, computed: int, loaded: bool) -> None:
        where = self._scheduler, seq.request, computed
        least, encoder = pieces.least_chunk(*where), pieces.encoder_work(*where)
        self._dispatcher.set_needs(seq, Needs(self._extra_memory[seq], loaded, least, *encoder))

    def _no_longer_waits(self, seq: SeqState) -> None:
        self._prefixes.forget(seq.request)
        self._stale.pop(seq.request, None)
        self.to_load.pop(seq, None)
