"""The requests of one engine, and what it does with them in the next step."""

import operator
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from gpusa_kernels.engine import costs, events, rule, table
from gpusa_kernels.engine.costs import Engine
from gpusa_kernels.engine.table import (
    BY_WAIT,
    CHUNKED,
    DECODES,
    EVICTED,
    FREE,
    NEVER,
    PREFILLS,
    SHED,
)

from gpusa.checks import Array
from gpusa.latency import coefficients
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.sequence import Needs, SeqState
from gpusa.online.timing import Timing

MAX_PRIORITY = 2**40  # further out, priorities tie

_progress = operator.attrgetter(*events.PROGRESS.names or ())


class Capacity(NamedTuple):
    """What an engine can do. The fields are those of `Engine`, which describes them."""

    slots: int
    token_budget: int
    admit_only: bool = False
    kv_tokens: float = NEVER
    max_chunk: float = NEVER
    adapter_slots: float = NEVER
    encoder_budget: float = NEVER


class Decision(NamedTuple):
    """One step. Every decode request gets its token, unless it is paused or evicted."""

    chunks: dict[SeqState, int]  # tokens to prefill, in order; a first chunk is an admission
    paused: list[SeqState]
    evicted: list[SeqState]
    shed: list[SeqState]  # to be refused; the dispatcher has forgotten them


class Dispatcher:
    """An engine calls `add`, `update` and `finish` as things happen, and `decide` for each step.
    This class only translates: the compiled step rule makes every decision.

    It belongs to one thread.
    """

    def __init__(
        self, options: Options, capacity: Capacity, lengths: Lengths, timing: Timing
    ) -> None:
        self.capacity, self.lengths, self.timing = capacity, lengths, timing
        self.table, self.options, self.rule = table.empty(), options, _rule(options)
        self._seqs: dict[int, SeqState] = {}  # by row
        self._tenant_rows: dict[str, int] = {}
        self._tenant_counts: Counter[str] = Counter()
        self._free_tenant_rows: list[int] = []
        self.engine = self._engine()

    def __len__(self) -> int:
        return self.prefills + int(self.table.sizes[DECODES])

    @property
    def prefills(self) -> int:
        """How many requests have tokens left to prefill."""
        return int(self.table.sizes[PREFILLS])

    def order(self, most: int | None = None) -> list[SeqState]:
        """Those requests in the order of the last decision, and then the later arrivals."""
        return self.seqs_of(self.rows(PREFILLS)[:most])

    def in_turn(self, turn: int) -> SeqState:
        """One of those requests, and each of them in as many turns."""
        return self._seqs[int(self.rows(BY_WAIT)[turn % self.prefills])]

    def rows(self, kind: int) -> Array:
        """A view of one of the table's lists."""
        return self.table.lists[kind, : self.table.sizes[kind]]

    def add(self, seq: SeqState) -> None:
        seq.task_class = self.lengths.register(seq.task_class)
        self.make_room()
        request = events.describe(
            1,
            arrived_ms=seq.arrived_ms,
            last_token_ms=seq.arrived_ms + seq.claimed_ms,
            input_len=max(seq.input_len, 1),
            slo_e2e_ms=seq.slo.e2e_ms,
            slo_ttft_ms=seq.slo.ttft_ms,
            slo_tpot_ms=seq.slo.tpot_ms,
            priority=min(max(seq.priority, -MAX_PRIORITY), MAX_PRIORITY),
            tenant=self._join_tenant(seq.tenant),
            length_row=self.lengths.row(seq.task_class, seq.input_len),
            adapter=seq.adapter,
            hint=seq.hint or 0,
            max_tokens=seq.max_tokens,
            prefill_left=max(seq.input_len - seq.prefilled, 1),
            shared_tokens=max(min(seq.shared_tokens, seq.input_len - 1), 0),
        )
        seq.row = events.enter(self.table, request, 0, self.lengths.distributions)
        self._seqs[seq.row] = seq

    def set_needs(self, seq: SeqState, needs: Needs) -> None:
        self._needs[seq.row] = needs

    def make_room(self) -> None:
        """For one more request in the table."""
        if not self.table.sizes[FREE]:
            self.table = table.with_room(self.table)
            self._needs = self.table.requests[list(Needs._fields)]

    def revise(self, seq: SeqState, arrived_ms: float, hint: float | None) -> None:
        """The caller has new values for a request."""
        if hint != seq.hint or abs(arrived_ms - seq.arrived_ms) > 1:
            seq.arrived_ms, seq.hint = arrived_ms, hint
            given = float(arrived_ms), float(hint or 0)
            events.revise(self.table, seq.row, *given, self.lengths.distributions)

    def update(self, seqs: Iterable[SeqState], now_ms: float) -> None:
        """Take in the progress that the engine has written on these."""
        progress = np.array(list(map(_progress, seqs)), events.PROGRESS)
        progress["first_token_ms"][np.isnan(progress["first_token_ms"])] = now_ms  # for a None
        events.update(self.table, self.engine, progress, float(now_ms))

    def finish(self, seq: SeqState, now_ms: float, completed: bool = True) -> None:
        """The request is gone: `completed`, or else aborted, which teaches nothing."""
        if seq.row < 0:
            return
        request = self.table.requests[seq.row]
        if completed and seq.max_tokens > 1:  # or else it could have had no other length
            self.lengths.observe([int(request["length_row"])], [seq.generated])
        request["generated"] = seq.generated
        request["first_token_ms"] = now_ms if seq.first_token_ms is None else seq.first_token_ms
        events.unlist(self.table, seq.row)
        self._forget(seq, completed, now_ms)

    def withdraw(self, seq: SeqState) -> None:
        """The request cannot run for now. It may be added again."""
        events.unlist(self.table, seq.row)
        self._forget(seq, False, 0.0)

    def configure(self, options: Options) -> None:
        """Follow new settings. The requests that are here keep their SLOs."""
        self.options, self.rule = options, _rule(options)
        self.lengths.configure(options)
        for name, row in self._tenant_rows.items():
            self.table.tenants["share"][row] = options.tenant_shares.get(name, options.tenant_share)

    def set_capacity(self, **limits: float) -> None:
        """Change these fields of `Capacity`."""
        self.capacity = self.capacity._replace(**limits)  # type: ignore[arg-type]
        self.engine = self.engine._replace(**_finite(limits))

    def set_free_kv_tokens(self, tokens: float) -> None:
        """Set the KV cache's size from what is left beside all that the residents are promised."""
        held = costs.running(self.table, self.engine).held_tokens
        self.set_capacity(kv_tokens=max(held + tokens, 1))

    def refit(self) -> None:
        """Take in the steps observed. It costs about a millisecond, once in many calls."""
        if self.timing.refit() is not self._model or self.timing.settled != self.engine.calibrated:
            self.engine = self._engine()

    def decide(self, now_ms: float) -> Decision:
        """The evicted count as evicted from here on; the rest waits for `update`."""
        rule.decide(self.table, self.engine, self.rule, self.lengths.distributions, float(now_ms))
        requests, chunked, decodes = self.table.requests, self.rows(CHUNKED), self.rows(DECODES)
        sizes = requests["chunk"][chunked].astype(np.int64).tolist()
        decision = Decision(
            dict(zip(self.seqs_of(chunked), sizes, strict=True)),
            self.seqs_of(decodes[requests["paused"][decodes]]),
            self.seqs_of(self.rows(EVICTED)),
            self.seqs_of(self.rows(SHED)),
        )
        for seq in decision.shed:
            self._forget(seq, False, now_ms)
        return decision

    def _forget(self, seq: SeqState, completed: bool, now_ms: float) -> None:
        events.leave(self.table, seq.row, bool(completed), float(now_ms))
        del self._seqs[seq.row]
        seq.row = -1
        self._tenant_counts[seq.tenant] -= 1
        if not self._tenant_counts[seq.tenant]:
            del self._tenant_counts[seq.tenant]
            self._free_tenant_rows.append(self._tenant_rows.pop(seq.tenant))
            self.table.totals["tenants"] = len(self._tenant_rows)

    def _join_tenant(self, name: str) -> int:
        """A tenant has a row for as long as it has a request."""
        if name not in self._tenant_rows:
            free, options = self._free_tenant_rows, self.options
            row = self._tenant_rows[name] = free.pop() if free else len(self._tenant_rows)
            self.table.tenants[row] = (
                options.tenant_shares.get(name, options.tenant_share),
                0,
                0,
                -1,
            )
            self.table.totals["tenants"] = len(self._tenant_rows)
        self._tenant_counts[name] += 1
        return self._tenant_rows[name]

    def _engine(self) -> Engine:
        self._model = model = self.timing.model
        speculation = model.drafts, 1 + model.accepted
        known = *coefficients(model), *speculation, self.timing.margin_ms, self.timing.settled
        return Engine(*map(float, known), **_finite(self.capacity._asdict()))

    def seqs_of(self, rows: Array) -> list[SeqState]:
        return [self._seqs[row] for row in rows.tolist()]


def _rule(options: Options) -> rule.Rule:
    return rule.Rule(*(float(getattr(options, name)) for name in rule.Rule._fields))


def _finite(limits: dict[str, float]) -> dict[str, float]:
    return {name: float(min(value, NEVER)) for name, value in limits.items()}
