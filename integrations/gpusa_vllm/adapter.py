"""Between vLLM's scheduler and the dispatcher: its events in, and each step's decision out."""

import math
import time
from typing import Any

from vllm.v1.request import RequestStatus

from gpusa.online import (
    Capacity,
    Decision,
    LiveDispatcher,
    Metrics,
    Options,
    Reloader,
    Replanner,
    RequestLog,
    SeqState,
    now_ms,
)
from gpusa_vllm import pieces, requests
from gpusa_vllm.levers import SPARE, Levers
from gpusa_vllm.roster import Roster
from gpusa_vllm.steps import Steps

STAND_INS = 8  # are offered beside the chosen requests, if vLLM could take none of those last time
PREFIX_TOKENS = 128  # a block's hash stands for all before it, so the annealer needs one in so many


class Adapter:
    def __init__(
        self,
        scheduler: Any,
        settings: Reloader,
        metrics: Metrics,
        replanner: Replanner,
        log: RequestLog | None,
    ) -> None:
        self._scheduler, self._settings = scheduler, settings
        self._by_priority = scheduler.scheduler_config.policy == "priority"
        self.levers = Levers(scheduler)
        capacity = Capacity(
            self.levers.slots,
            scheduler.max_num_scheduled_tokens,
            adapter_slots=scheduler.lora_config.max_loras if scheduler.lora_config else math.inf,
        )
        self.dispatcher = LiveDispatcher(settings.options, capacity, metrics, log)
        self._stride = -(-PREFIX_TOKENS // scheduler.hash_block_size)
        self.dispatcher.follow_plans(replanner, self._stride * scheduler.hash_block_size)
        self.roster = Roster(scheduler, self.dispatcher, self.levers)
        self._steps = Steps(self.dispatcher.timing)
        # Otherwise `book` has foreseen all that a step's output can tell of the running requests.
        self._surprising = bool(scheduler.num_spec_tokens or scheduler.connector)
        self._sessions: dict[Any, SeqState] = {}  # the latest turn of each
        self._refused: list[Any] = []  # whose clients have yet to be told
        self._unbooked: tuple[Any, float, bool] | None = None
        self._decided: dict[SeqState, int] = {}  # the chunks of the last decision
        self._stalled = False  # vLLM could take none of them
        self._idle_steps = 0  # in a row, in which requests waited and the engine ran nothing
        self._follow_settings()
        if log:
            log.about["max_num_seqs"] = capacity.slots
            log.about["max_num_batched_tokens"] = capacity.token_budget
            log.about["kv_tokens"] = self.roster.cache.size or None

    def added(self, request: Any) -> None:
        """A streaming session's next turn is merged into the request that is there."""
        present = self._scheduler.requests.get(request.request_id)
        if present and not present.is_finished():
            self.arrive(present)

    def arrive(self, request: Any) -> None:
        if request in self.roster.seqs or request.status == RequestStatus.WAITING_FOR_STREAMING_REQ:
            return
        now, metrics, options = now_ms(), self.dispatcher.metrics, self._follow_settings()
        seq, malformed = requests.make_seq(request, options, self._by_priority, now)
        seq.blocks = b"".join(h[:8] for h in request.block_hashes[self._stride - 1 :: self._stride])
        if malformed:
            metrics.malformed(malformed)
        if seq.group and request not in self._sessions:
            metrics.hold(seq.group, 1)
        if request.resumable:
            self._sessions[request] = seq
        self.roster.add(seq, now)

    def arrange(self) -> None:
        """Decide the next step, and set the levers to it."""
        dispatcher, roster, now = self.dispatcher, self.roster, now_ms()
        self._decided, self.levers.considered = {}, []
        if self._follow_settings().mode == "observe":
            return
        roster.unblock(now, self.levers.is_ready)
        free = roster.cache.free_tokens()
        # A priority may pause others.
        if not (dispatcher.prefills or free < 0 or self._by_priority):
            return self.levers.set([], {})
        start = self._steps.free_at(now)
        if self._surprising or not roster.stocked:
            roster.take_stock(start)
        dispatcher.set_free_kv_tokens(free)
        encoder = pieces.encoder_budget(self._scheduler)
        dispatcher.set_capacity(max_chunk=self._max_chunk(), encoder_budget=encoder)
        self._apply(dispatcher.decide(start), free)

    def scheduled(self, output: Any, throttled: bool | None) -> None:
        """Under data parallelism, a rank may put off its prefills to keep step with the others."""
        held = getattr(getattr(self._scheduler, "prefill_hold", None), "hold", False)
        self._unbooked = output, now_ms(), bool(throttled or held)

    def book(self) -> None:
        """Take in the last step. Must precede any other call."""
        if self._unbooked is None:
            return
        (output, now, put_off), self._unbooked = self._unbooked, None
        roster, counts = self.roster, output.num_scheduled_tokens
        if observing := self.dispatcher.options.mode == "observe":
            roster.unblock(now, lambda request: True)  # vLLM has moved on those that it could
        seqs = [roster.seqs[r] for r in self._scheduler.running if r.request_id in counts]
        chunked = (seq for seq in seqs if not seq.resident or seq in roster.prefilling)
        chunks = {seq: counts[seq.request.request_id] for seq in chunked}
        if seqs:
            self._steps.launched(output, now, seqs, set(chunks))
        roster.after_step(chunks, now)
        if not put_off:
            waiting = [seq for seq in self._decided if seq.row >= 0 and seq not in chunks]
            self._stalled = len(waiting) == len(self._decided) > 0
        idle = self.dispatcher.prefills and not self._steps.under_way
        self._idle_steps = self._idle_steps + 1 if idle else 0
        roster.take_stock(self._steps.free_at(now))
        self.dispatcher.refit()
        if not observing:
            roster.refresh(now)
            self.dispatcher.replan(now)

    def wait_for_plan(self) -> None:
        if self.dispatcher.replanner:
            self.dispatcher.replanner.wait()
            self.dispatcher.replan(now_ms())

    def executed(self, output: Any) -> None:
        self._steps.ended(output, now_ms())

    def replied(self, output: Any, replies: dict[int, Any]) -> None:
        if self._scheduler.num_spec_tokens:
            self._steps.replied(output, replies)

    def tell_refused(self, replies: dict[int, Any]) -> None:
        while self._refused:
            requests.refuse(self._refused.pop(), replies)

    def preempted(self, request: Any) -> None:
        self.roster.preempted(request, now_ms())

    def stopped(self, request: Any) -> None:
        if request.resumable:  # a session's turn has ended
            self.roster.remove(request, now_ms(), True)

    def leave(self, request: Any, closing: bool) -> None:
        """`closing`: the client has said that its session has no more input."""
        seqs, metrics = self.roster.seqs, self.dispatcher.metrics
        seq = seqs.get(request) or self._sessions.get(request)
        if seq and not closing and request not in seqs and request.status not in requests.COMPLETED:
            metrics.left(seq, "aborted", now_ms())
        tokenizer = getattr(self._scheduler.structured_output_manager, "tokenizer", None)
        self.roster.remove(request, now_ms(), requests.completed(request, tokenizer))
        self._sessions.pop(request, None)
        if seq and seq.group:
            metrics.hold(seq.group, -1)

    def _follow_settings(self) -> Options:
        if (options := self._settings.options) is not self.dispatcher.options:
            self.dispatcher.configure(options)
        self.roster.cache.asks_connector = options.mode == "plan"  # its answer may start a load
        return options

    def _max_chunk(self) -> float:
        """vLLM's own cap on a chunk."""
        scheduler, present = self._scheduler, sum(self._scheduler.get_request_counts())
        cap = scheduler.scheduler_config.long_prefill_token_threshold if present > 1 else 0
        if cap and getattr(scheduler, "adaptive_long_prefill_threshold", False):
            cap = max(cap, scheduler.scheduler_config.max_num_batched_tokens // present)
        return cap or math.inf

    def _apply(self, decision: Decision, free_tokens: float) -> None:
        scheduler, roster = self._scheduler, self.roster
        if decision.shed:
            ids = [seq.request.request_id for seq in decision.shed]
            self._refused += scheduler.finish_requests(ids, RequestStatus.FINISHED_ERROR)
        self._decided, paused = decision.chunks, decision.paused + self._evict(decision.evicted)
        begun = [seq for seq in roster.prefilling if not _resumed(seq)]
        offered = [seq for seq in decision.chunks if not seq.resident]
        loads = self._loads(free_tokens)
        spare_tokens: float = 0
        # Stand-ins would take the room that an eviction makes, and be evicted for it in turn.
        if (self._stalled or self._idle_steps) and not decision.evicted:
            offered = self._with_stand_ins(offered, len(begun))
            spare_tokens = math.inf if self._idle_steps else sum(decision.chunks.values())
            turn, between = divmod(self._idle_steps, 2)
            if turn and not between and self.dispatcher.prefills:
                # vLLM stops at the first in its own order that does not fit, so each tries alone.
                alone = self.dispatcher.in_turn(turn)
                offered, loads = [] if alone.resident else [alone], []
        caps: dict[SeqState, float] = {**dict.fromkeys(begun + offered, SPARE), **decision.chunks}
        loads = [seq for seq in loads if seq not in caps]
        caps.update(dict.fromkeys(paused + loads, 0))
        for seq in begun:  # decode requests come first if the budget runs out, as in vLLM
            scheduler.running.remove(seq.request)
            scheduler.running.append(seq.request)
        by_request = {seq.request: cap for seq, cap in caps.items()}
        self.levers.set([seq.request for seq in offered + loads], by_request, spare_tokens)

    def _with_stand_ins(self, chosen: list[SeqState], begun: int) -> list[SeqState]:
        """Something that the rule does not know of is in the way, so others may use the step."""
        seqs = self.roster.seqs
        holding = [seqs[r] for r in self._scheduler.kv_holding_waiting if r in seqs]
        offered = *chosen, *holding, *self.dispatcher.order(len(chosen) + begun + STAND_INS)
        return [seq for seq in dict.fromkeys(offered) if seq.row >= 0 and not seq.resident]

    def _evict(self, seqs: list[SeqState]) -> list[SeqState]:
        """Returns those that pause instead, since a step under way still writes their blocks."""
        scheduler, kept = self._scheduler, []
        for seq in seqs:
            if scheduler._request_blocks_can_be_freed(seq.request):
                scheduler.running.remove(seq.request)
                scheduler._preempt_request(
                    seq.request, time.monotonic(), scheduler.requires_kv_delivery
                )
            else:
                kept.append(seq)
        return kept

    def _loads(self, free_tokens: float) -> list[SeqState]:
        """A load takes no step time, so it starts at once, in order and as far as memory allows."""
        to_load, loads = self.roster.to_load, []
        if to_load:
            for seq in self.dispatcher.order(self.levers.slots):
                if seq in to_load:
                    free_tokens -= to_load[seq]
                    if free_tokens < 0:
                        break
                    loads.append(seq)
        return loads


def _resumed(seq: SeqState) -> bool:
    """An evicted request has only its newest token left. To vLLM that is still a prefill, and to
    the dispatcher a decode, for which it gives no chunk."""
    return bool(seq.generated) and seq.input_len + seq.generated - seq.prefilled <= 1
