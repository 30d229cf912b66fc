"""Between vLLM's scheduler state and the dispatcher."""

import math
import time
from typing import Any

from vllm.v1.request import RequestStatus

from gpusa.online import Decision, LiveDispatcher, Options, SeqState, Step, now_ms
from gpusa_vllm import cache, requests
from gpusa_vllm.front import Front
from gpusa_vllm.steps import Launch, Steps

SPARES = 8  # vLLM passes over a request that it cannot take yet, for the next in its queue
CACHE_STEPS = 4  # the prefix cache changes as others run; this often, one request is looked up


class Adapter:
    def __init__(self, scheduler: Any, dispatcher: LiveDispatcher, options: Options) -> None:
        self._scheduler, self.dispatcher, self._options = scheduler, dispatcher, options
        self._by_priority = scheduler.scheduler_config.policy == "priority"
        self._front = Front(scheduler.waiting, self._by_priority)
        self._steps = Steps(dispatcher.timing)

        self.seqs: dict[Any, SeqState] = {}  # by request object, since ids may be reused
        self.chunks: dict[Any, int] = {}  # the most tokens that these may have in this step
        self.stand_in_chunk = math.inf  # for a newcomer that vLLM takes in place of one chosen
        self.refused: list[Any] = []  # whose clients have yet to be told
        self._blocked: dict[SeqState, None] = {}  # on a grammar or remote KV
        self._prefilling: dict[SeqState, None] = {}
        self._sessions: dict[Any, SeqState] = {}  # the latest turn of each
        self._offered: list[SeqState] = []
        self._unbooked: tuple[Any, float] | None = None
        self._stalled, self._turn = False, 0

    def arrive(self, request: Any) -> None:
        """A new request, or a streaming session's next turn."""
        if request in self.seqs or request.status == RequestStatus.WAITING_FOR_STREAMING_REQ:
            return
        seq, malformed = requests.make_seq(request, self._options, self._by_priority, now_ms())
        self.seqs[request], metrics = seq, self.dispatcher.metrics
        if malformed:
            metrics.malformed()
        if seq.group and request not in self._sessions:
            metrics.hold(seq.group, 1)
        if request.resumable:
            self._sessions[request] = seq
        if self._scheduler._is_blocked_waiting_status(request.status):
            self._blocked[seq] = None
        else:
            self._enter(seq)

    def arrange(self) -> None:
        """Set vLLM's queue, its bound on admissions and `chunks` to the dispatcher's decision."""
        scheduler, dispatcher, now = self._scheduler, self.dispatcher, now_ms()
        for seq in list(self._blocked):
            if scheduler._handle_blocked_waiting_request(seq.request):
                del self._blocked[seq]
                self._enter(seq)
        free = cache.free_tokens(scheduler)
        if dispatcher.prefills or free < 0 or self._by_priority:  # a priority may pause others
            start = self._steps.free_at(now)
            self._take_stock(start)
            dispatcher.set_free_kv_tokens(free)
            dispatcher.set_capacity(max_chunk=self._max_chunk())
            self._apply(dispatcher.decide(start))

    def restore(self) -> None:
        self._scheduler.max_num_active_reqs = self.dispatcher.capacity.slots
        self.chunks, self.stand_in_chunk = {}, math.inf
        self._front.release()

    def scheduled(self, output: Any) -> None:
        self._unbooked = output, now_ms()

    def book(self) -> None:
        """Take in the last step. Must precede any other call."""
        if self._unbooked is None:
            return
        (output, now), self._unbooked = self._unbooked, None
        scheduler, dispatcher = self._scheduler, self.dispatcher
        self._stalled = not output.num_scheduled_tokens
        for seq in self._offered:  # vLLM has begun to load its KV from elsewhere
            if seq.row >= 0 and scheduler._is_blocked_waiting_status(seq.request.status):
                dispatcher.withdraw(seq)
                self._blocked[seq] = None
        if output.num_scheduled_tokens:
            self._steps.launched(Launch(output, now, *self._shape(output.num_scheduled_tokens)))
        self._take_stock(self._steps.free_at(now))

        self._turn, self._offered = self._turn + 1, []
        if dispatcher.prefills and self._turn % CACHE_STEPS == 0:
            seq = dispatcher.order()[self._turn // CACHE_STEPS % dispatcher.prefills]
            if not seq.resident:
                self._look_up(seq, now)
        dispatcher.refit()

    def executed(self, output: Any) -> None:
        self._steps.ended(output, now_ms())

    def preempted(self, request: Any) -> None:
        if seq := self.seqs.get(request):
            self._prefilling.pop(seq, None)
            seq.resident, seq.generated = False, request.num_output_tokens
            self._look_up(seq, now_ms())

    def end_turn(self, request: Any, completed: bool) -> None:
        if seq := self.seqs.pop(request, None):
            self._prefilling.pop(seq, None)
            seq.generated = request.num_output_tokens
            if seq in self._blocked:
                del self._blocked[seq]
                self.dispatcher.add(seq)  # so that it is counted like any other
            self.dispatcher.finish(seq, now_ms(), completed)

    def leave(self, request: Any, closing: bool) -> None:
        """`closing`: the client has said that its session has no more input."""
        seq = self.seqs.get(request) or self._sessions.get(request)
        if seq and request not in self.seqs and request.status not in requests.COMPLETED:
            self.dispatcher.metrics.left(seq, "met" if closing else "aborted")
        tokenizer = getattr(self._scheduler.structured_output_manager, "tokenizer", None)
        self.end_turn(request, requests.completed(request, tokenizer))
        self._sessions.pop(request, None)
        if seq and seq.group:
            self.dispatcher.metrics.hold(seq.group, -1)

    def _enter(self, seq: SeqState) -> None:
        seq.prefilled, seq.shared_tokens = cache.cached(self._scheduler, seq.request)
        self.dispatcher.add(seq)

    def _look_up(self, seq: SeqState, now: float) -> None:
        seq.prefilled, seq.shared_tokens = cache.cached(self._scheduler, seq.request)
        self.dispatcher.update([seq], now)

    def _take_stock(self, at_ms: float) -> None:
        """The running requests as they will be once the steps under way have ended."""
        seqs = [self.seqs[request] for request in self._scheduler.running]
        for seq in seqs:
            request, seq.resident = seq.request, True
            seq.prefilled = request.num_computed_tokens
            seq.generated = request.num_output_tokens + request.num_output_placeholders
            if request.is_prefill_chunk:
                self._prefilling[seq] = None
            else:
                seq.generated = max(seq.prefilled + 1 - seq.input_len, 1)
                seq.first_token_ms = seq.first_token_ms or at_ms
        self.dispatcher.update(seqs, at_ms)

    def _shape(self, counts: dict[str, int]) -> tuple[Step, list[SeqState]]:
        """The step that was just scheduled, and who gets a first token from it."""
        chunks = tokens = context = 0
        attended, first_tokens = 0.0, []
        for request in self._scheduler.running:
            seq, count = self.seqs[request], counts.get(request.request_id, 0)
            if seq.resident and seq not in self._prefilling:
                context += request.num_computed_tokens * (count > 0)
            elif count:
                chunks, tokens = chunks + 1, tokens + count
                attended += count * (request.num_computed_tokens - count / 2)
                self._prefilling[seq] = None
                if not request.is_prefill_chunk:
                    del self._prefilling[seq]
                    first_tokens += [seq] * (seq.first_token_ms is None)
        return Step(chunks, tokens, len(counts) - chunks, context, attended), first_tokens

    def _max_chunk(self) -> float:
        """vLLM's own cap on a chunk."""
        scheduler, present = self._scheduler, sum(self._scheduler.get_request_counts())
        cap = scheduler.scheduler_config.long_prefill_token_threshold if present > 1 else 0
        if cap and getattr(scheduler, "adaptive_long_prefill_threshold", False):
            cap = max(cap, scheduler.scheduler_config.max_num_batched_tokens // present)
        return cap or math.inf

    def _apply(self, decision: Decision) -> None:
        scheduler, dispatcher = self._scheduler, self.dispatcher
        if decision.shed:
            ids = [seq.request.request_id for seq in decision.shed]
            self.refused += scheduler.finish_requests(ids, RequestStatus.FINISHED_ERROR)
        chosen = [seq for seq in decision.chunks if not seq.resident]
        if not dispatcher.capacity.admit_only:
            for seq in decision.evicted:
                scheduler.running.remove(seq.request)
                scheduler._preempt_request(seq.request, time.monotonic())
            # If vLLM could not take what was chosen last time, the prompts that it has go on.
            prompts = [] if self._stalled else [t for t in self._prefilling if not _resumed(t)]
            held = [*decision.paused, *prompts]
            sizes = dict.fromkeys(held, 0) | decision.chunks
            self.chunks = {seq.request: size for seq, size in sizes.items()}
            self.stand_in_chunk = max(map(sizes.__getitem__, chosen), default=math.inf)
        busy = len(scheduler.running) + scheduler.num_waiting_for_streaming_input
        scheduler.max_num_active_reqs = min(busy + len(chosen), dispatcher.capacity.slots)
        if chosen:
            ahead = dispatcher.order(len(decision.chunks) + len(self._prefilling) + SPARES)
            spares = ahead if getattr(scheduler, "deferred_waiting", True) else []
            self._offered = [t for t in dict.fromkeys(chosen + spares) if not t.resident]
            self._front.set([seq.request for seq in self._offered])


def _resumed(seq: SeqState) -> bool:
    """An evicted request has only its newest token left. To vLLM that is still a prefill, and to
    the dispatcher a decode, for which it gives no chunk."""
    return bool(seq.generated) and seq.input_len + seq.generated - seq.prefilled <= 1
