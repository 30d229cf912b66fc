"""The waiting and running requests of one engine, and who is admitted next."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from gpusa_kernels.problem import FOREVER

from gpusa.online import snapshot as col
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity, Policy, Snapshot
from gpusa.online.ticket import Ticket
from gpusa.online.timing import Timing

RECENT = 200  # arrivals remembered, to forecast from
PACE = 8  # arrivals over which the present rate is taken
FORGETTING = 1 - 1 / 2000  # of the met count and summed latency, at each finish
LOOKAHEAD = 64  # how far down the order to look for a request that fits in memory
SETTLE_STEPS, RECHECK_STEPS = 4, 16  # least and most time between plans, in unloaded decode steps

Planned = tuple[list[Ticket], list[Ticket], int]  # new order, arrivals since the snapshot, limit


def cheapest_first(ticket: Ticket) -> tuple[int, float]:
    return ticket.priority, ticket.work_ms


class Dispatcher:
    """Belongs to one thread. Only the task that `planning` returns may run on another.

    With `guarded` off, it admits in the policy's order and does nothing else, as the policies
    that it is compared with do.
    """

    def __init__(
        self,
        options: Options,
        capacity: Capacity,
        lengths: Lengths,
        timing: Timing,
        guarded: bool = True,
    ) -> None:
        self.capacity, self.lengths, self.timing = capacity, lengths, timing
        self.order: list[Ticket] = []  # the waiting
        self.running: dict[Ticket, None] = {}
        self.limit = capacity.slots
        self._waiting_work_ms = 0.0
        self._options, self._guarded = options, guarded
        self._by_age: dict[int, dict[Ticket, None]] = {}  # the waiting again, by priority
        self._running_priorities: Counter[int] = Counter()
        self._unplanned: list[Ticket] | None = None  # arrivals while a plan is being made
        self._table, self._free_rows = np.empty((0, col.COLUMNS)), list[int]()
        self._recent, self._arrivals = np.empty((RECENT, col.COLUMNS)), 0
        self._met = self._latency_ms = 0.0
        self._credit = 0.0  # admissions owed to overdue requests
        self._changed, self._planned_ms, self._admitted_ms = False, -math.inf, -math.inf

    def add(self, ticket: Ticket) -> None:
        """Place an arrival at once, by its cost; the next plan may move it."""
        ticket.task_class = self.lengths.register(ticket.task_class)
        ticket.work_ms = self.work_ms(ticket)
        if not self._free_rows:
            rows = len(self._table)
            self._table = np.concatenate((self._table, np.zeros((rows + 64, col.COLUMNS))))
            self._free_rows = list(range(len(self._table) - 1, rows - 1, -1))
        ticket.row, ticket.waiting = self._free_rows.pop(), True
        self._table[ticket.row] = self._recent[self._arrivals % RECENT] = (
            *(ticket.arrived_ms, 0, ticket.input_len, ticket.prefilled, 0),
            *(min(slo, FOREVER) for slo in ticket.slo),
            *(self.lengths.row(ticket), ticket.hint or 0),
            *(min(ticket.max_tokens, FOREVER), ticket.priority),
        )
        self._arrivals += 1
        self._by_age.setdefault(ticket.priority, {})[ticket] = None
        self._place(ticket)
        if self._unplanned is not None:
            self._unplanned.append(ticket)
        self._waiting_work_ms += ticket.work_ms
        self._changed = True

    def work_ms(self, ticket: Ticket) -> float:
        prefill, outputs = ticket.input_len - ticket.prefilled, self.lengths.mean(ticket)
        return col.work_ms(self.timing.model, self.capacity, prefill, ticket.input_len, outputs)

    def backlog_ms(self) -> float:
        """The work of all requests here, taking the running ones as half done once they decode."""
        model, work = self.timing.model, self._waiting_work_ms
        for ticket in self.running:
            decoding = ticket.first_token_ms is not None
            work += (
                (ticket.work_ms - model.prefill[0] * ticket.input_len) / 2
                if decoding
                else ticket.work_ms
            )
        return work

    def revise(self, ticket: Ticket, arrived_ms: float, hint: float) -> None:
        """A caller that keeps its own books has new values for a request."""
        if hint != ticket.hint or abs(arrived_ms - ticket.arrived_ms) > 1:
            self._changed |= hint != ticket.hint
            ticket.arrived_ms, ticket.hint = arrived_ms, hint
            self._table[ticket.row, [col.ARRIVED, col.HINT]] = arrived_ms, hint

    def set_cached(self, ticket: Ticket, tokens: int) -> None:
        """A waiting request's prompt has come into the prefix cache, or fallen out of it."""
        if ticket.waiting and tokens != ticket.prefilled:
            self._table[ticket.row, col.PREFILLED] = ticket.prefilled = tokens
            self._waiting_work_ms -= ticket.work_ms
            ticket.work_ms = self.work_ms(ticket)
            self._waiting_work_ms += ticket.work_ms
            self.order.remove(ticket)
            self._place(ticket)
            self._changed = True

    def admissions(
        self, now_ms: float, tokens: float, free_kv_tokens: float, chunking: bool = False
    ) -> list[Ticket]:
        """Whom to admit in this step, in order; the engine calls `start` for those that it takes.

        `tokens` is what is left of the step's budget, and `chunking` says whether the step
        already has a prefill in it.
        """
        busy = len(self.running)
        if not self.order or busy >= self.capacity.slots or tokens <= 0:
            return []
        head = self.order[0]
        outranks = bool(busy) and head.priority < max(self._running_priorities)
        room = (self.limit if busy and not outranks else self.capacity.slots) - busy
        overdue = self._overdue(now_ms)
        if room <= 0 and not overdue:
            return []

        chosen: list[Ticket] = []
        credit, passed = self._credit, 0
        planned = (ticket for ticket in self.order if ticket not in chosen)
        while tokens > 0 and busy + len(chosen) < self.capacity.slots and passed < LOOKAHEAD:
            late = next((t for t in overdue if t not in chosen), None) if credit >= 1 else None
            ticket = late or (next(planned, None) if len(chosen) < room else None)
            if ticket is None or (passed and ticket.priority > head.priority):
                break
            if ticket.input_len - ticket.prefilled > free_kv_tokens and (busy or chosen):
                if late or not self._guarded:
                    break  # nobody passes it, so memory drains until it fits
                passed += 1
                continue
            chosen.append(ticket)
            credit = self._repay(credit, ticket, overdue[0] if overdue else None, now_ms)
            tokens -= ticket.input_len - ticket.prefilled
            free_kv_tokens -= ticket.input_len - ticket.prefilled

        may_wait = self._guarded and busy and tokens > 0 and not (chunking or outranks)
        return [] if may_wait and self._worth_gathering(chosen, now_ms) else chosen

    def start(self, ticket: Ticket, now_ms: float) -> None:
        if ticket.waiting:
            oldest = next(iter(self._by_age[ticket.priority]))
            self._credit = self._repay(self._credit, ticket, oldest, now_ms)
            self._leave_queue(ticket)
            self.running[ticket] = None
            self._running_priorities[ticket.priority] += 1
            self._admitted_ms, self._changed = max(self._admitted_ms, now_ms), True

    def finish(self, ticket: Ticket, now_ms: float, completed: bool = True) -> None:
        """The request is gone: `completed`, or else aborted, which teaches nothing."""
        if ticket.row < 0:
            return
        if ticket.waiting:
            self._leave_queue(ticket)
        else:
            del self.running[ticket]
            self._running_priorities -= Counter([ticket.priority])
        self._free_rows.append(ticket.row)
        ticket.row, self._changed = -1, True
        if completed:
            self.lengths.observe(ticket)
            self._met = FORGETTING * self._met + ticket.met(now_ms)
            self._latency_ms = FORGETTING * self._latency_ms + now_ms - ticket.arrived_ms

    def due(self, now_ms: float) -> bool:
        """Whether a new plan could differ: someone came or went, or a limit is holding someone."""
        if not self.order or self._unplanned is not None:
            return False
        if not self._guarded:
            return self._changed and len(self.order) > 1
        step_ms = sum(self.timing.model.decode[1::2])
        steps = SETTLE_STEPS if self._changed else RECHECK_STEPS
        relevant = self._changed or self.limit < self.capacity.slots
        return relevant and now_ms - self._planned_ms >= steps * step_ms

    def planning(
        self, policy: Policy, now_ms: float, free_kv_tokens: float
    ) -> Callable[[], Planned]:
        """Copy the state, and return the task that plans it. Pass its result to `adopt`."""
        self.lengths.refresh()
        table, quantiles = self._table.copy(), self.lengths.quantiles.copy()
        tickets, history = self.order.copy(), (self._met, self._latency_ms)
        rows = [ticket.row for ticket in tickets]
        progress = [(t.row, t.first_token_ms or 0, t.prefilled, t.generated) for t in self.running]
        recent = np.roll(self._recent[: self._arrivals], -self._arrivals, 0)
        arrivals = self._unplanned = []
        self._changed, self._planned_ms = False, now_ms

        def task() -> Planned:
            state = np.array(progress, np.float64).reshape(-1, 4)
            running, waiting = table.take(state[:, 0].astype(np.int64), 0), table.take(rows, 0)
            running[:, [col.FIRST_TOKEN, col.PREFILLED, col.GENERATED]] = state[:, 1:]
            for part in (running, waiting, recent):
                part[:, : col.FIRST_TOKEN + 1] -= now_ms
            model, free = self.timing.refit(), min(free_kv_tokens, FOREVER)
            order, limit, _ = policy(
                Snapshot(running, waiting, recent, quantiles, model, self.capacity, free, history)
            )
            if not np.array_equal(np.sort(order), np.arange(len(rows))) or not limit >= 1:
                raise RuntimeError("the policy gave no permutation of the queue, or no limit")
            order = order[waiting[order, col.PRIORITY].argsort(kind="stable")]
            return [tickets[k] for k in order.tolist()], arrivals, min(limit, self.capacity.slots)

        return task

    def adopt(self, planned: Planned) -> None:
        """Use a plan for those who still wait. One that `fall_back` has disowned is ignored."""
        order, arrivals, limit = planned
        if arrivals is self._unplanned:
            self.order, self.limit = [ticket for ticket in order if ticket.waiting], limit
            self._unplanned = None
            for ticket in arrivals:
                if ticket.waiting:
                    self._place(ticket)

    def fall_back(self) -> None:
        """Cheapest first, with no limit."""
        self.order.sort(key=cheapest_first)
        self.limit, self._unplanned = self.capacity.slots, None

    def _place(self, ticket: Ticket) -> None:
        if self._guarded:
            bisect.insort(self.order, ticket, key=cheapest_first)
        else:
            self.order.append(ticket)

    def _leave_queue(self, ticket: Ticket) -> None:
        ticket.waiting = False
        self.order.remove(ticket)
        peers = self._by_age[ticket.priority]
        del peers[ticket]
        if not peers:
            del self._by_age[ticket.priority]
        self._waiting_work_ms = self._waiting_work_ms - ticket.work_ms if self.order else 0.0
        if not self.order:  # no plan is made for an empty queue, so this limit would never lift
            self.limit = self.capacity.slots

    def _is_overdue(self, ticket: Ticket | None, now_ms: float) -> bool:
        return bool(
            self._guarded and ticket and now_ms - ticket.arrived_ms > self._options.max_wait_ms
        )

    def _overdue(self, now_ms: float) -> list[Ticket]:
        """The oldest of the top priority, as many as one step could owe."""
        peers = self._by_age[self.order[0].priority]
        if not self._is_overdue(next(iter(peers)), now_ms):
            return []
        late = itertools.takewhile(lambda ticket: self._is_overdue(ticket, now_ms), peers)
        return list(itertools.islice(late, self.capacity.slots - len(self.running)))

    def _repay(self, credit: float, ticket: Ticket, oldest: Ticket | None, now_ms: float) -> float:
        """The credit after admitting `ticket`. Only the oldest pays it back, so none starves."""
        if not self._is_overdue(oldest, now_ms):
            return float(self._options.overdue_share == 1)
        return max(min(credit, 1) + self._options.overdue_share + 1e-9 - (ticket is oldest), 0.0)

    def _worth_gathering(self, chosen: list[Ticket], now_ms: float) -> bool:
        """Whether to hold `chosen` for a step, so that more prompts can share one prefill.

        A step with a prefill has a higher fixed cost, and everyone else waits through it. As in
        renting against buying, hold until the time held adds up to what that cost would be;
        and not at all if arrivals are so rare that the wait for the next would cost more.
        """
        model = self.timing.model
        others = len(self.running) + len(self.order) - len(chosen)
        saving = (model.prefill[3] - model.decode[3]) * others
        held = sum(now_ms - max(ticket.arrived_ms, self._admitted_ms) for ticket in chosen)
        if held >= saving:
            return False
        if len(chosen) == len(self.order):
            seen = min(self._arrivals, PACE)
            span = now_ms - self._recent[(self._arrivals - seen) % RECENT, col.ARRIVED]
            if (seen - 1) * saving <= len(chosen) * span:
                return False
        tokens = sum(ticket.input_len - ticket.prefilled for ticket in chosen)
        margin = 2 * model.prefill_ms(1, tokens) + 2 * model.decode_ms(len(self.running), tokens, 1)
        slack = (t.arrived_ms + min(t.slo.ttft_ms, t.slo.e2e_ms) - now_ms for t in chosen)
        return not any(0 < left < margin for left in slack)
