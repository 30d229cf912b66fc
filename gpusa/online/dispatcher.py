"""The requests of one engine, and what it does with them in the next step."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from gpusa_kernels import engine as col
from gpusa_kernels.cpu import batch as batches
from gpusa_kernels.cpu.batch import CHUNKED, EVICTED, PROMPTS, STREAMS
from gpusa_kernels.cpu.online import books
from gpusa_kernels.cpu.online.guard import Guard
from gpusa_kernels.engine import HOPEFUL, NEVER, RELEGATED, Engine, Rule

from gpusa.checks import Array
from gpusa.online import parameters
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.sequence import SeqState
from gpusa.online.snapshot import Capacity, Plan, Policy, Snapshot
from gpusa.online.timing import Timing, coefficients

MAX_PRIORITY = 2**40  # further out, priorities tie


class Decision(NamedTuple):
    """One step. Every stream decodes that is neither paused nor evicted."""

    chunks: dict[SeqState, int]  # tokens to prefill, in order; a first chunk is an admission
    paused: list[SeqState]
    evicted: list[SeqState]


class Planned(NamedTuple):
    plan: Plan
    rows: Array  # of the table, for `plan.order`
    then: Array  # those rows as they were
    began_ms: float


class Dispatcher:
    """An engine calls `add`, `update` and `finish` as things happen, and `decide` for each step.
    When a plan is `due`, it runs the task from `planning` and hands the result to `adopt`.

    It belongs to one thread. Only that task may run on another.
    """

    def __init__(
        self, options: Options, capacity: Capacity, lengths: Lengths, timing: Timing
    ) -> None:
        self.capacity, self.lengths, self.timing = capacity, lengths, timing
        self.books = books.empty()
        self.guard = Guard(float(options.max_wait_ms), float(options.overdue_share))
        self.next_plan_ms = -math.inf
        self._max_pause_ms, self._kv_tokens, self._max_chunk = options.max_pause_ms, NEVER, NEVER
        self._seqs: dict[int, SeqState] = {}  # by row
        self._model = timing.model
        self.engine: Engine = self._engine()
        self._follow(parameters.START)

    def __len__(self) -> int:
        return self.prompts + int(self.books.batch.sizes[STREAMS])

    @property
    def prompts(self) -> int:
        """How many requests have tokens left to prefill."""
        return int(self.books.batch.sizes[PROMPTS])

    @property
    def limit(self) -> int:
        """About how many requests the rule lets run, were each a thousand tokens long."""
        engine = self.engine
        each = engine.per_decode + 1000 * engine.per_context + 1e-9
        return int(min(max((self.rule.crowd_ms - engine.decode_fixed) / each, 1), engine.slots))

    def order(self, most: int | None = None) -> list[SeqState]:
        """Those requests, the first to be served first."""
        return self._of(self._rows(PROMPTS)[:most])

    def add(self, seq: SeqState) -> None:
        """Place an arrival at once, by the rule in force; the next plan may move it."""
        seq.task_class = self.lengths.register(seq.task_class)
        lengths = self.lengths.row(seq.task_class, seq.input_len)
        given = seq.arrived_ms, seq.input_len, seq.slo, lengths, seq.hint or 0
        request = books.describe(np.zeros(books.WIDTH), *given, seq.max_tokens)
        request[col.PRIORITY] = min(max(seq.priority, -MAX_PRIORITY), MAX_PRIORITY)
        request[col.LEFT] = max(seq.input_len - seq.prefilled, 1)
        request[col.SHARED] = min(seq.shared, request[col.INPUT] - 1)
        self.make_room()
        seq.row = books.enter(self.books, request, self.engine, self.rule, self.lengths.quantiles)
        self._seqs[seq.row] = seq

    def make_room(self) -> None:
        """For one more request in `books`."""
        if not self.books.totals[books.FREE_ROWS]:
            self.books = books.grown(self.books)

    def revise(self, seq: SeqState, arrived_ms: float, hint: float | None) -> None:
        """A caller that keeps its own books has new values for a request."""
        if hint != seq.hint or abs(arrived_ms - seq.arrived_ms) > 1:
            self.books.totals[books.CHANGES] += hint != seq.hint
            seq.arrived_ms, seq.hint = arrived_ms, hint
            request = self.books.batch.table[seq.row]
            request[col.ARRIVED], request[books.HINT] = arrived_ms, hint or 0
            books.predict(request, self.lengths.quantiles)

    def update(self, seqs: Iterable[SeqState], now_ms: float) -> None:
        """Take in the progress that the engine has written on these."""
        progress = [
            (t.row, t.resident, t.prefilled, t.shared, t.generated, t.first_token_ms or 0)
            for t in seqs
        ]
        table = np.fromiter(itertools.chain(*progress), np.float64, 6 * len(progress)).reshape(
            -1, 6
        )
        books.update(self.books.batch, self.engine, self.rule, table, float(now_ms))

    def finish(self, seq: SeqState, now_ms: float, completed: bool = True) -> None:
        """The request is gone: `completed`, or else aborted, which teaches nothing."""
        if seq.row < 0:
            return
        if completed and seq.max_tokens > 1:  # or else it could have had no other length
            lengths = int(self.books.batch.table[seq.row, books.LENGTHS])
            self.lengths.observe([lengths], [seq.generated])
        self._remove(seq, seq.met(now_ms), now_ms - seq.arrived_ms if completed else -1)

    def withdraw(self, seq: SeqState) -> None:
        """The request cannot run for now. It may be added again."""
        self._remove(seq, False, -1)

    def hasten(self, seq: SeqState) -> None:
        """Serve this prompt before all of its priority that are not urgent already."""
        key = col.AGEING * seq.arrived_ms
        batches.requeue(self.books.batch, seq.row, float(col.URGENT), key)

    def hopeless(self, now_ms: float) -> list[SeqState]:
        """The prompts not yet begun that would be late even if they had the engine alone."""
        rows, model = self._rows(PROMPTS), self.timing.model
        table = self.books.batch.table[rows].T
        first = now_ms - table[col.ARRIVED]
        if self.timing.settled:
            first = first + model.prefill_ms(1, table[col.LEFT])
        late = (first > table[col.SLO_TTFT]) | (first > table[col.SLO_E2E])
        return self._of(rows[late & (table[col.RESIDENT] + table[col.GENERATED] == 0)])

    def set_kv_tokens(self, tokens: float) -> None:
        """What the KV cache holds in all."""
        self._kv_tokens = float(min(max(tokens, 1), NEVER))
        self.engine = self.engine._replace(kv_tokens=self._kv_tokens)

    def set_slots(self, slots: int) -> None:
        self.capacity = self.capacity._replace(slots=slots)
        self.engine = self.engine._replace(slots=float(slots))

    def set_max_chunk(self, tokens: float) -> None:
        """The most that the engine lets one prompt have in a step."""
        self._max_chunk = float(min(tokens, NEVER))
        self.engine = self.engine._replace(max_chunk=self._max_chunk)

    def set_free_kv_tokens(self, tokens: float) -> None:
        """The same, from what is left beside all that the residents have been promised."""
        self.set_kv_tokens(books.held(self.books.batch, self.engine) + tokens)

    def decide(self, now_ms: float) -> Decision:
        """The evicted count as evicted from here on; the rest waits for `update`."""
        books.decide(self.books, self.engine, self._rule_now(now_ms), self.guard, float(now_ms))
        table, chunked, streams = self.books.batch.table, self._rows(CHUNKED), self._rows(STREAMS)
        sizes = table[chunked, batches.CHUNK].astype(np.int64).tolist()
        return Decision(
            dict(zip(self._of(chunked), sizes, strict=True)),
            self._of(streams[table[streams, batches.PAUSED] > 0]),
            self._of(self._rows(EVICTED)),
        )

    def tables(self) -> tuple[Array, Array]:
        """Copies of the streams' rows and of the prompts'."""
        table = self.books.batch.table
        return table[self._rows(STREAMS)], table[self._rows(PROMPTS)]

    def due(self, now_ms: float) -> bool:
        """Whether to plan: the rest is over, someone has come or gone, and a prompt waits."""
        return bool(
            now_ms >= self.next_plan_ms and self.books.totals[books.CHANGES] and self.prompts
        )

    def plan(self, policy: Policy, now_ms: float) -> None:
        """Plan on this thread."""
        self.adopt(self.planning(policy, now_ms)())

    def planning(self, policy: Policy, now_ms: float) -> Callable[[], Planned]:
        """Copy the state, and return the task that plans it."""
        self.lengths.refresh()
        self.refit()
        engine = self.engine
        totals, rows = self.books.totals, self._rows(PROMPTS).copy()
        seen, quantiles = int(totals[books.ARRIVALS]), self.lengths.quantiles.copy()
        recent = np.roll(self.books.recent[:seen], -seen, 0)
        streams, prompts = self.tables()
        history = float(totals[books.MET]), float(totals[books.LATENCY_MS])
        totals[books.CHANGES] = 0

        def task() -> Planned:
            for part in (streams, prompts, recent):
                part[:, [col.ARRIVED, col.FIRST_TOKEN, col.LAST_TOKEN, col.KEY]] -= now_ms
            plan = policy(Snapshot(streams, prompts, recent, quantiles, engine, history))
            _check(plan, len(rows))
            return Planned(plan, rows[plan.order], prompts[plan.order], now_ms)

        return task

    def adopt(self, planned: Planned) -> None:
        """Follow a plan. Its order holds for those of its prompts that are still as they were."""
        (point, _, relegated, rest_ms), rows, then, began_ms = planned
        table, self.next_plan_ms = self.books.batch.table, began_ms + rest_ms
        old, new = then.T, table[rows].T
        same = (new[books.SERIAL] == old[books.SERIAL]) & (new[col.STANDING] >= HOPEFUL)
        same &= (new[col.GENERATED] == 0) & (
            (new[col.LEFT] == old[col.LEFT]) | (new[col.RESIDENT] > 0)
        )
        table[rows[same], col.STANDING] = np.where(relegated[same], RELEGATED, HOPEFUL)
        self._follow(point, rows[same & ~relegated])

    def fall_back(self) -> None:
        """Follow the rule that every search starts from."""
        self._follow(parameters.START)

    def refit(self) -> None:
        """Take in the steps observed. It costs about a millisecond, once in many calls."""
        if self.timing.refit() is not self._model:
            self._model, self.engine = self.timing.model, self._engine()
            self.rule = parameters.rule_at(self._point, self.engine)

    def _rule_now(self, now_ms: float) -> Rule:
        return self.rule

    def _remove(self, seq: SeqState, met: bool, latency_ms: float) -> None:
        row, seq.row, batch = seq.row, -1, self.books.batch
        del self._seqs[row]
        batches.remove(batch, PROMPTS if batch.table[row, col.LEFT] else STREAMS, row)
        books.leave(self.books, row, bool(met), float(latency_ms))

    def _follow(self, point: Array, order: Array | None = None) -> None:
        self._point, self.rule = point, parameters.rule_at(point, self.engine)
        table, prompts = self.books.batch.table, self._rows(PROMPTS)
        books.set_keys(table, self.engine, self.rule)
        if order is not None:  # they keep the rule's keys, so that arrivals fall in between
            table[order, col.KEY] = np.sort(table[order, col.KEY])
        keys = table[prompts, col.PRIORITY : col.KEY + 1].T
        prompts[:] = prompts[np.lexsort(keys[::-1])]

    def _engine(self) -> Engine:
        slots, budget, admit_only = self.capacity
        limits = slots, budget, self._max_chunk, self._kv_tokens, self._max_pause_ms
        rest = self.timing.margin_ms, admit_only
        return Engine(*map(float, (*coefficients(self.timing.model), *limits, *rest)))

    def _rows(self, kind: int) -> Array:
        return self.books.batch.lists[kind, : self.books.batch.sizes[kind]]

    def _of(self, rows: Array) -> list[SeqState]:
        return [self._seqs[row] for row in rows.tolist()]


def _check(plan: Plan, prompts: int) -> None:
    """A search that has gone wrong must not reach the table."""
    rows = plan.order.tolist()
    if not (
        plan.point.shape == parameters.START.shape
        and ((plan.point >= 0) & (plan.point <= 1)).all()
        and len(set(rows)) == len(rows) == len(plan.relegated)
        and all(0 <= row < prompts for row in rows)
    ):
        raise RuntimeError("the search gave no order of the prompts, or no rule")
