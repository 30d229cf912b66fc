"""The paper's engine: a batch starts when the last has ended, and lasts as long as its slowest."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np
from gpusa_kernels import engine as col
from gpusa_kernels.cpu import batch as batches
from gpusa_kernels.cpu.online import books
from gpusa_kernels.cpu.simulator import rivals
from gpusa_kernels.cpu.simulator.loop import Traffic
from gpusa_kernels.cpu.simulator.rivals import Rival

from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.online import Dispatcher
from gpusa.plan import Plan
from gpusa.queue import Queue


def order_by(dispatcher: Dispatcher, planner: Callable[[Queue], Plan], now_ms: float) -> list[int]:
    """Order the waiting requests by a plan for their mean predicted lengths. Returns its sizes."""
    batch = dispatcher.books.batch
    prompts = batch.lists[batches.PROMPTS, : dispatcher.prompts]
    places = np.flatnonzero(batch.table[prompts, col.STANDING] == col.HOPEFUL)
    rows, sizes = prompts[places], [1]
    if len(rows) > 1:
        table = batch.table[rows]
        plan = planner(
            Queue(
                table[:, col.INPUT],
                table[:, col.MEAN].round().clip(1),
                slo_e2e_ms=table[:, col.SLO_E2E],
                slo_ttft_ms=table[:, col.SLO_TTFT],
                slo_tpot_ms=table[:, col.SLO_TPOT],
                waited_ms=np.maximum(now_ms - table[:, col.ARRIVED], 0),
                ids=table[:, books.SERIAL].astype(np.int64).tolist(),
            )
        )
        rows, sizes = rows[plan.order.cpu().numpy()], plan.batch_sizes.tolist()
    prompts[places], batch.table[rows, col.KEY] = rows, np.arange(len(rows))
    return sizes


class Batched:
    """`anneal` plans all the waiting requests before each batch, and `classic` once the last
    plan's have all run."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        rival: Rival,
        planner: Callable[[Queue], Plan] | None,
        traffic: Traffic,
        model: LatencyModel,
        finished: Callable[[int], object],
    ) -> None:
        self.dispatcher, self.planning_ms = dispatcher, list[float]()
        self._rival, self._planner, self._traffic = rival, planner, traffic
        self._model, self._finished = model, finished
        self._coming: deque[int] = deque()
        self._numbers: dict[int, int] = {}  # by row
        self._sizes: deque[int] = deque()  # of the planned batches
        self._running: Array = np.zeros(0, np.int64)
        self.now_ms = 0.0

    @property
    def unseen(self) -> int:
        return len(self._coming)

    def cached(self, number: int) -> int:
        """The paper's engine has no prefix cache."""
        return 0

    def assign(self, numbers: range) -> None:
        self._coming += numbers

    def run_until(self, end_ms: float) -> None:
        while True:
            if self.now_ms <= end_ms:
                self._end_batch()
            while self._coming:
                arrived = self._traffic.requests[self._coming[0], col.ARRIVED]
                if arrived > self.now_ms and len(self.dispatcher):
                    break
                self.now_ms = max(self.now_ms, arrived)
                self._enter(self._coming.popleft())
            if self.now_ms >= end_ms or not len(self.dispatcher):
                return
            self._begin_batch()

    def _enter(self, number: int) -> None:
        dispatcher = self.dispatcher
        dispatcher.make_room()
        known = dispatcher.engine, dispatcher.rule, dispatcher.lengths.quantiles
        row = books.enter(dispatcher.books, self._traffic.requests[number], *known)
        rivals.place(dispatcher.books.batch, dispatcher.engine, self._rival, row)
        self._numbers[row] = number

    def _begin_batch(self) -> None:
        dispatcher, model, batch = self.dispatcher, self._model, self.dispatcher.books.batch
        slots, began = dispatcher.capacity.slots, time.perf_counter()
        if self._planner and not (self._rival.kind == rivals.CLASSIC and self._sizes):
            self._sizes = deque(order_by(dispatcher, self._planner, self.now_ms))
            self.planning_ms.append(1000 * (time.perf_counter() - began))
        elif self._rival.kind in (rivals.QOSERVE, rivals.SCORPIO):
            token_ms = dispatcher.timing.model.decode_ms(1, 0, 1)
            rivals.rank(batch, dispatcher.engine, self._rival, self.now_ms, token_ms)
        size = min(self._sizes.popleft() if self._sizes else slots, dispatcher.prompts)
        rows = batch.lists[batches.PROMPTS, :size].astype(np.int64)
        numbers = np.array([self._numbers[row] for row in rows.tolist()])
        inputs, outputs = batch.table[rows, col.INPUT], self._traffic.outputs[numbers]
        size = int(((inputs + outputs).cumsum() <= dispatcher.engine.kv_tokens).sum())
        first = self.now_ms + model.prefill_ms(size, inputs[:size])
        ends = first + model.decode_ms(size, inputs[:size], outputs[:size] - 1)
        gaps = model.decode_ms(size, inputs + outputs - 2, 1) * (outputs > 1)
        self._traffic.results[numbers[:size]] = np.stack((first, ends, gaps[:size]), 1)
        self._running, self.now_ms = rows[:size], float(ends.max())
        for row in self._running.tolist():
            batches.remove(batch, batches.PROMPTS, row)
            batch.lists[batches.STREAMS, batch.sizes[batches.STREAMS]] = row
            batch.sizes[batches.STREAMS] += 1
            batch.table[row, col.LEFT] = 0

    def _end_batch(self) -> None:
        dispatcher, batch = self.dispatcher, self.dispatcher.books.batch
        for row in self._running.tolist():
            number = self._numbers.pop(row)
            lengths = int(batch.table[row, books.LENGTHS])
            dispatcher.lengths.observe([lengths], [self._traffic.outputs[number]])
            books.leave(dispatcher.books, row, False, -1.0)
        self._finished(len(self._running))
        self._running, batch.sizes[batches.STREAMS] = self._running[:0], 0
        dispatcher.lengths.refresh()
