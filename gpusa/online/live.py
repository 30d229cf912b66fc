"""A dispatcher for a server: it reports what it does, and takes no client at its word."""

import time
from collections.abc import Iterable
from functools import partial

from gpusa import latency
from gpusa.online.dispatcher import Capacity, Decision, Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.metrics import Metrics
from gpusa.online.options import Options
from gpusa.online.replanning import Replanner
from gpusa.online.request_log import RequestLog
from gpusa.online.sequence import SeqState
from gpusa.online.timing import Timing
from gpusa.online.trust import Trust
from gpusa.prefixes import Prefixes

DELIVERY_MS = 10.0  # a busy front end delays tokens unevenly by about this much


def now_ms() -> float:
    return 1000 * time.monotonic()


class LiveDispatcher(Dispatcher):
    def __init__(
        self, options: Options, capacity: Capacity, metrics: Metrics, log: RequestLog | None = None
    ) -> None:
        timing = Timing(latency.resolve(options.model), options.learn_latency, DELIVERY_MS)
        super().__init__(options, capacity, Lengths(options), timing)
        self.metrics, self._log, self._trust = metrics, log, Trust()
        self.replanner: Replanner | None = None
        self._published: latency.LatencyModel | None = None

    def configure(self, options: Options) -> None:
        super().configure(options)
        if self.replanner:
            self.replanner.options = options

    def add(self, seq: SeqState) -> None:
        seq.task_class = self.lengths.register(seq.task_class)
        if not self._trust.believes(seq):
            seq.hint = self._predicted(seq)
        super().add(seq)

    def update(self, seqs: Iterable[SeqState], now_ms: float) -> None:
        super().update(seqs := list(seqs), now_ms)
        for doubted in self._trust.update(seqs):
            self.revise(doubted, doubted.arrived_ms, self._predicted(doubted))

    def decide(self, now_ms: float) -> Decision:
        began = time.perf_counter()
        decision = super().decide(now_ms)
        running = len(self) - self.prefills + len(decision.chunks)
        self.metrics.decided(time.perf_counter() - began, running)
        for seq in decision.shed:
            self._left(seq, "shed", now_ms)
        return decision

    def follow_plans(self, replanner: Replanner, block_tokens: int) -> None:
        """From now on the annealer orders a long queue. `SeqState.blocks` have this size."""
        self.replanner, self._block_tokens = replanner, block_tokens

    def replan(self, now_ms: float) -> None:
        """Take in a plan that is done, and begin one that is due. It never waits for one."""
        if self.replanner is None:
            return
        try:
            self.replanner.collect(self)
            if snapshot := self.replanner.snapshot(self, now_ms):
                blocks = [seq.blocks for seq in self.seqs_of(snapshot.rows)]
                given = blocks, self._block_tokens, snapshot.requests["input_len"]
                self.replanner.begin(snapshot, partial(Prefixes.of_blocks, *given))
        except Exception as error:
            self.replanner = None
            self.metrics.failed("annealer", "the annealer failed; using the step rule alone", error)

    def finish(self, seq: SeqState, now_ms: float, completed: bool = True) -> None:
        if seq.row >= 0:
            self._left(seq, seq.outcome(now_ms) if completed else "aborted", now_ms)
        super().finish(seq, now_ms, completed)

    def refit(self) -> None:
        super().refit()
        if self.timing.settled and self._published is not self.timing.model:
            self._published = self.timing.model
            self.metrics.learned(self._published)

    def _left(self, seq: SeqState, outcome: str, now_ms: float) -> None:
        self.metrics.left(seq, outcome, now_ms)
        if self._log:
            self._log.add(seq, outcome, self.options.mode, now_ms)

    def _forget(self, seq: SeqState, completed: bool, now_ms: float) -> None:
        self._trust.remove(seq, completed)
        super()._forget(seq, completed, now_ms)

    def _predicted(self, seq: SeqState) -> float | None:
        try:
            return self.lengths.ask_predictor(seq)
        except Exception as error:
            self.metrics.failed("predictor", "the length predictor failed", error)
            return None
