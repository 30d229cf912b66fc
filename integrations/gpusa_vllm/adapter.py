"""Between vLLM's scheduler state and the dispatcher."""

import itertools
import math
import operator
import time
from collections import deque
from typing import Any

from vllm.logger import init_logger
from vllm.v1.request import RequestStatus

from gpusa.online.live import LiveDispatcher, now_ms
from gpusa.online.metrics import Metrics
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity
from gpusa.online.terms import read_terms
from gpusa.online.ticket import Ticket
from gpusa.online.timing import Step
from gpusa_vllm import device
from gpusa_vllm.export import Reporter
from gpusa_vllm.front import Front

log = init_logger("vllm.gpusa")  # under vLLM's name, so that its log settings apply

COMPLETED = RequestStatus.FINISHED_STOPPED, RequestStatus.FINISHED_LENGTH_CAPPED
MOST_SPARES = 32
CACHE_STEPS = 4  # the prefix cache changes as others run; this often, one request is looked up
_computed = operator.attrgetter("num_computed_tokens")


class Adapter:
    def __init__(self, scheduler: Any) -> None:
        config, self._scheduler = scheduler.vllm_config, scheduler
        extra = config.additional_config
        self._options = Options.parse(extra.get("gpusa", {}) if isinstance(extra, dict) else {})
        self._slots = scheduler.max_num_active_reqs
        self._by_priority = config.scheduler_config.policy == "priority"
        self._front = Front(scheduler.waiting, self._by_priority)

        engine = str(config.parallel_config.data_parallel_index)
        self.metrics = Metrics(engine, log)
        capacity = Capacity(self._slots, scheduler.max_num_scheduled_tokens)
        policy = device.make_policy(self._options, log)
        self.dispatcher = LiveDispatcher(self._options, capacity, policy, self.metrics)
        self._reporter = Reporter(engine, self.metrics, log)

        self.tickets: dict[Any, Ticket] = {}  # by request object, since ids may be reused
        self._preempted: dict[Any, None] = {}
        self._prefilling: dict[Ticket, None] = {}
        # (output, when it was made, its shape, who gets a first token from it), until executed
        self._steps: deque[tuple[Any, float, Step, list[Ticket]]] = deque(maxlen=64)
        self._unbooked: tuple[Any, float] | None = None
        self._executed_ms, self._turn = 0.0, 0

    def arrive(self, request: Any) -> None:
        if self._scheduler.requests.get(request.request_id) is not request:
            return  # more input for a streaming session
        sampling = request.sampling_params
        terms = read_terms(getattr(sampling, "extra_args", None) or {}, self._options)
        if terms.malformed:
            self.metrics.malformed()
        forced = sampling and sampling.ignore_eos and not (sampling.stop or sampling.stop_token_ids)
        ticket = self.tickets[request] = Ticket(
            request,
            now_ms() - 1000 * max(time.time() - request.arrival_time, 0),
            request.num_prompt_tokens,
            terms.slo,
            terms.task_class,
            request.max_tokens,
            terms.hint or (request.max_tokens if forced else None),
            request.priority if self._by_priority else 0,
            self._cached(request),
        )
        self.dispatcher.add(ticket)

    def arrange(self) -> None:
        """Put this step's admissions at the front of vLLM's queue, and bound it to them."""
        scheduler, dispatcher, now = self._scheduler, self.dispatcher, now_ms()
        dispatcher.collect(now)
        busy = len(scheduler.running)
        if not dispatcher.order or busy >= self._slots:
            return
        tokens = dispatcher.capacity.token_budget - busy
        chunk = scheduler.scheduler_config.long_prefill_token_threshold or tokens
        tokens -= sum(
            min(t.request.num_tokens - t.request.num_computed_tokens, chunk)
            for t in self._prefilling
        )
        chosen = dispatcher.admissions(now, tokens, self._free_kv_tokens(), bool(self._prefilling))

        # No bound on an idle engine, or while requests wait outside the main queue (for remote KV,
        # or more input): those must be let through, and vLLM alone knows when.
        queued = len(scheduler.waiting)
        accounted = (
            queued
            == scheduler.get_request_counts()[1]
            == len(dispatcher.order) + len(self._preempted)
        )
        if bounded := busy and accounted:
            scheduler.max_num_active_reqs = min(
                busy + len(self._preempted) + len(chosen), self._slots
            )
        if chosen or self._preempted or not bounded:
            # vLLM passes over a request that is blocked, and takes the next in its queue.
            spares = min(len(scheduler.deferred_waiting) + (0 if bounded else 8), MOST_SPARES)
            if spares:
                chosen += list(
                    itertools.islice((t for t in dispatcher.order if t not in chosen), spares)
                )
            self._front.set([*self._preempted, *[ticket.request for ticket in chosen]])

    def restore(self) -> None:
        self._scheduler.max_num_active_reqs = self._slots
        self._front.release()

    def scheduled(self, output: Any) -> None:
        self._unbooked = output, now_ms()

    def book(self) -> None:
        """Take in the last step's admissions, and start a plan. Must precede any other call."""
        if self._unbooked is None:
            return
        (output, now), self._unbooked = self._unbooked, None
        scheduler, dispatcher = self._scheduler, self.dispatcher
        counts, requests = output.num_scheduled_tokens, scheduler.requests
        started = [requests[new.req_id] for new in output.scheduled_new_reqs]
        if self._preempted:
            started[:0] = [request for request in self._preempted if request.request_id in counts]
        for request in started:
            self._preempted.pop(request, None)
            dispatcher.start(ticket := self.tickets[request], now)
            self._prefilling[ticket] = None

        if counts:
            context, chunks, tokens, ending = sum(map(_computed, scheduler.running)), 0, 0, []
            for ticket in self._prefilling:
                request = ticket.request
                context -= request.num_computed_tokens
                if request.request_id in counts:
                    chunks, tokens = chunks + 1, tokens + counts[request.request_id]
                    if not request.is_prefill_chunk:
                        ending.append(ticket)
            for ticket in ending:
                del self._prefilling[ticket]
            step = Step(chunks, tokens, len(counts) - chunks, max(context, 0))
            self._steps.append((output, now, step, ending))

        self._turn += 1
        if dispatcher.order and self._turn % CACHE_STEPS == 0:
            ticket = dispatcher.order[self._turn // CACHE_STEPS % len(dispatcher.order)]
            dispatcher.set_cached(ticket, self._cached(ticket.request))
        if dispatcher.due(now):
            for ticket in dispatcher.running:
                ticket.prefilled = min(ticket.request.num_computed_tokens, ticket.input_len)
                ticket.generated = ticket.request.num_output_tokens
            dispatcher.submit(now, self._free_kv_tokens())

    def executed(self, output: Any) -> None:
        if not any(entry[0] is output for entry in self._steps):
            return
        now, made = now_ms(), None
        while made is not output:
            made, scheduled_ms, step, ending = self._steps.popleft()
            for ticket in ending:
                ticket.first_token_ms = ticket.first_token_ms or now
        # With steps overlapping, one starts only when the one before it ends. Without, requests
        # that decode also wait through the engine's own work between the two.
        began = self._executed_ms if step.decodes else max(scheduled_ms, self._executed_ms)
        self.dispatcher.timing.observe(step, now - began)
        self._executed_ms = now

    def preempted(self, request: Any) -> None:
        self._preempted = {request: None, **self._preempted}
        self._prefilling.pop(self.tickets[request], None)

    def leave(self, request: Any) -> None:
        if ticket := self.tickets.pop(request, None):
            self._preempted.pop(request, None)
            self._prefilling.pop(ticket, None)
            ticket.generated = request.num_output_tokens
            self.dispatcher.finish(ticket, now_ms(), request.status in COMPLETED)

    def close(self) -> None:
        self.dispatcher.close()
        self._reporter.close()

    def _cached(self, request: Any) -> int:
        """Prompt tokens in the prefix cache. Asked below the level that counts hits."""
        cache = self._scheduler.kv_cache_manager
        if not cache.prefix_cache_lookup_enabled(request):
            return 0
        most = request.num_prompt_tokens - 1
        return cache.coordinator.find_longest_cache_hit(request.block_hashes, most)[1]

    def _free_kv_tokens(self) -> float:
        scheduler = self._scheduler
        if len(scheduler.kv_cache_config.kv_cache_groups) != 1:
            return math.inf  # no cache, or a hybrid one whose blocks do not convert to tokens
        return scheduler.kv_cache_manager.block_pool.get_num_free_blocks() * scheduler.block_size
