"""A dispatcher whose plans are made on another thread, so that the engine never waits for one."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from gpusa import latency
from gpusa.online.dispatcher import Dispatcher, Planned
from gpusa.online.lengths import Lengths
from gpusa.online.metrics import Metrics
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity, Policy
from gpusa.online.ticket import Ticket
from gpusa.online.timing import Timing

TIMEOUT_MS = 3000.0  # a plan that takes longer is given up
RETRY_MS = 1000.0  # after a plan has failed
REST = 9  # after a plan, the worker leaves the CPU and the GIL alone for this many times as long
REST_EACH_MS = 0.4  # and this for each waiting request: the engine's thread copies every one

Job = tuple[Callable[[], Planned], Future[tuple[Planned, float]]]


def now_ms() -> float:
    return 1000 * time.monotonic()


class LiveDispatcher(Dispatcher):
    def __init__(
        self, options: Options, capacity: Capacity, policy: Policy, metrics: Metrics
    ) -> None:
        timing = Timing(latency.resolve(options.model), options.learn_latency)
        super().__init__(options, capacity, Lengths(options), timing)
        self.policy, self.metrics = policy, metrics
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._pending: Future[tuple[Planned, float]] | None = None
        self._give_up_ms = self._rest_until_ms = 0.0
        # A daemon, so that a plan that hangs cannot keep the process from ending.
        threading.Thread(target=_work, args=[self._jobs], name="gpusa-planner", daemon=True).start()

    def add(self, ticket: Ticket) -> None:
        if ticket.hint is None:
            try:
                ticket.hint = self.lengths.ask_predictor(ticket)
            except Exception as error:
                self.metrics.failed("predictor", "the length predictor failed", error)
        super().add(ticket)

    def finish(self, ticket: Ticket, now_ms: float, completed: bool = True) -> None:
        if ticket.row >= 0:
            self.metrics.left(ticket, now_ms, completed)
        super().finish(ticket, now_ms, completed)

    def collect(self, now_ms: float) -> None:
        """Adopt the worker's plan if it is ready, or give it up if it is late. Never waits."""
        if self._pending is None:
            return
        if self._pending.done():
            done, self._pending = self._pending, None
            if (error := done.exception()) is None:
                planned, seconds = done.result()
                self.adopt(planned)
                self.metrics.planned(seconds, self.limit)
                rest_ms = max(REST * 1000 * seconds, REST_EACH_MS * len(self.order))
                self._rest_until_ms = now_ms + min(rest_ms, RETRY_MS)
            else:
                self.metrics.failed("error", "planning failed; using cheapest first", error)
                self.fall_back()
                self._rest_until_ms = now_ms + RETRY_MS
        elif now_ms > self._give_up_ms:
            self.metrics.failed("timeout", "planning hangs; using cheapest first until it returns")
            self.fall_back()
            self._give_up_ms = float("inf")

    def due(self, now_ms: float) -> bool:
        return self._pending is None and now_ms >= self._rest_until_ms and super().due(now_ms)

    def submit(self, now_ms: float, free_kv_tokens: float) -> None:
        """Start a plan, when one is `due` and the running tickets are up to date."""
        self._pending, self._give_up_ms = Future(), now_ms + TIMEOUT_MS
        self._jobs.put((self.planning(self.policy, now_ms, free_kv_tokens), self._pending))

    def close(self) -> None:
        self._jobs.put(None)


def _work(jobs: queue.SimpleQueue[Job | None]) -> None:
    for task, future in iter(jobs.get, None):
        began = time.monotonic()
        try:
            future.set_result((task(), time.monotonic() - began))
        except BaseException as error:
            future.set_exception(error)
        del task, future  # they hold requests, which must not outlive the wait for the next job
