"""A dispatcher for a server. Its plans are made on another thread, so that the engine never waits
for one, and it takes no client at its word."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future

from gpusa_kernels.cpu.batch import PROMPTS, STREAMS
from gpusa_kernels.engine import ARRIVED, GENERATED, INPUT, LEFT, NEVER, SLO_TTFT, Rule

from gpusa import latency
from gpusa.online.dispatcher import Decision, Dispatcher, Planned
from gpusa.online.fairness import Shares, Trust
from gpusa.online.lengths import Lengths
from gpusa.online.metrics import Metrics
from gpusa.online.options import Options
from gpusa.online.sequence import SeqState
from gpusa.online.snapshot import Capacity, Policy
from gpusa.online.timing import Step, Timing

TIMEOUT_MS = 3000.0  # a plan that takes longer is given up
RETRY_MS = 1000.0  # after a plan has failed
REST = 9  # after a plan, the worker leaves the CPU and the GIL alone for this many times as long
DELIVERY_MS = 10.0  # a busy front end delays tokens unevenly by about this much
STEPS_AHEAD = 3  # an arrival waits for the step under way, one scheduled ahead, and its own
SHORT_STEP = 100.0, 2.0  # its prefill: these ms, or this many times a step's fixed cost if more

Job = tuple[Callable[[], Planned], Future[tuple[Planned, float]]]


def now_ms() -> float:
    return 1000 * time.monotonic()


class LiveDispatcher(Dispatcher):
    def __init__(
        self, options: Options, capacity: Capacity, policy: Policy, metrics: Metrics
    ) -> None:
        timing = Timing(latency.resolve(options.model), options.learn_latency, DELIVERY_MS)
        super().__init__(options, capacity, Lengths(options), timing)
        self.policy, self.metrics = policy, metrics
        self._trust, self._shares, self._shedding = Trust(), Shares(options), options.shed
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._pending: Future[tuple[Planned, float]] | None = None
        self._give_up_ms = 0.0
        self._published: latency.LatencyModel | None = None
        # A daemon, so that a plan that hangs cannot keep the process from ending.
        threading.Thread(target=_work, args=[self._jobs], name="gpusa-planner", daemon=True).start()

    def add(self, seq: SeqState) -> None:
        seq.task_class = self.lengths.register(seq.task_class)
        if not self._trust.believes(seq):
            seq.hint = self._predicted(seq)
        super().add(seq)
        self._shares.add(seq, seq.input_len + self.lengths.mean(seq))

    def update(self, seqs: Iterable[SeqState], now_ms: float) -> None:
        super().update(seqs := list(seqs), now_ms)
        self._shares.update(seqs)
        for doubted in self._trust.update(seqs):
            self.revise(doubted, doubted.arrived_ms, self._predicted(doubted))

    def decide(self, now_ms: float) -> Decision:
        for seq in self._shares.owed():
            self.hasten(seq)
        return super().decide(now_ms)

    def finish(self, seq: SeqState, now_ms: float, completed: bool = True) -> None:
        outcome = ("met" if seq.met(now_ms) else "missed") if completed else "aborted"
        if seq.row >= 0:
            self.metrics.left(seq, outcome)
            self._trust.remove(seq, completed)
        super().finish(seq, now_ms, completed)

    def shed(self, now_ms: float) -> list[SeqState]:
        """If shedding is on, the requests to refuse. They are gone from here, and counted."""
        refused = self.hopeless(now_ms) if self._shedding and self.prompts else []
        for seq in refused:
            self.metrics.left(seq, "shed")
            self.withdraw(seq)
        return refused

    def keep_planning(self, now_ms: float) -> None:
        """Adopt the worker's plan if it is ready, and start one if it is due. Never waits."""
        self.refit()
        if self._pending and self._pending.done():
            done, self._pending = self._pending, None
            self._collect(done, now_ms)
        elif self._pending and now_ms > self._give_up_ms:
            self.metrics.failed("timeout", "planning hangs; using the fixed rule until it returns")
            self.fall_back()
            self._give_up_ms = float("inf")
        if not self._pending and self.due(now_ms):
            self._pending, self._give_up_ms = Future(), now_ms + TIMEOUT_MS
            self._jobs.put((self.planning(self.policy, now_ms), self._pending))

    def refit(self) -> None:
        super().refit()
        if self.timing.settled and self._published is not self.timing.model:
            self._published = self.timing.model
            self.metrics.learned(self._published)

    def close(self) -> None:
        self._jobs.put(None)

    def _rule_now(self, now_ms: float) -> Rule:
        """Steps stay short enough for the tightest TTFT of late. Beside a lone prompt the engine
        has time to spare, so they stay short for whatever may come."""
        fixed = self.engine.prefill_fixed + self.engine.per_chunk
        most = max(SHORT_STEP[0], SHORT_STEP[1] * fixed)
        if self.prompts > 1:
            ttfts = self.books.recent[:, SLO_TTFT]
            most = max(most, ttfts.min(where=ttfts > most, initial=NEVER) / STEPS_AHEAD - fixed)
            most = min(most, self._in_time_ms(now_ms))
        return self.rule._replace(most_ms=min(self.rule.most_ms, float(most)))

    def _in_time_ms(self, now_ms: float) -> float:
        """The most prefill that still has the first prompt on time, if any does."""
        table, streams, engine = self.books.batch.table, self._rows(STREAMS), self.engine
        first = table[self._rows(PROMPTS)[0]].tolist()
        left, context = first[LEFT], table[streams, INPUT].sum() + table[streams, GENERATED].sum()
        alone, bare = (
            Step(1, chunk, len(streams), context, chunk * (first[INPUT] - left / 2)).ms(self._model)
            for chunk in (left, 0)
        )
        room_ms = first[ARRIVED] + first[SLO_TTFT] - engine.margin_ms - now_ms
        return room_ms - bare + engine.per_chunk if alone < room_ms else NEVER

    def _remove(self, seq: SeqState, met: bool, latency_ms: float) -> None:
        self._trust.remove(seq, False)
        self._shares.remove(seq)
        super()._remove(seq, met, latency_ms)

    def _predicted(self, seq: SeqState) -> float | None:
        try:
            return self.lengths.ask_predictor(seq)
        except Exception as error:
            self.metrics.failed("predictor", "the length predictor failed", error)
            return None

    def _collect(self, done: Future[tuple[Planned, float]], now_ms: float) -> None:
        if error := done.exception():
            self.metrics.failed("error", "planning failed; using the fixed rule", error)
            self.fall_back()
            self.next_plan_ms = now_ms + RETRY_MS
            return
        planned, seconds = done.result()
        self.metrics.planned(seconds, self.limit)
        if self._give_up_ms < float("inf"):
            self.adopt(planned)
        rest_ms = REST * min(1000 * seconds, TIMEOUT_MS)
        self.next_plan_ms = max(self.next_plan_ms, now_ms + rest_ms)


def _work(jobs: queue.SimpleQueue[Job | None]) -> None:
    for task, future in iter(jobs.get, None):
        began = time.monotonic()
        try:
            future.set_result((task(), time.monotonic() - began))
        except BaseException as error:
            future.set_exception(error)
