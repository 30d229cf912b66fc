"""The paper's engine: a batch starts when the last has ended, and lasts as long as its slowest."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np
from gpusa_kernels.engine import events, rivals, table
from gpusa_kernels.engine.loop import Traffic
from gpusa_kernels.engine.rivals import Rival
from gpusa_kernels.engine.table import DECODES, PREFILLS

from gpusa.latency import LatencyModel
from gpusa.online import SLO_FIELDS, Dispatcher
from gpusa.plan import Plan
from gpusa.queue import Queue


def order_by(dispatcher: Dispatcher, planner: Callable[[Queue], Plan], now_ms: float) -> list[int]:
    """Order the waiting requests by a plan for their mean predicted lengths. Returns its sizes."""
    requests, rows, sizes = dispatcher.table.requests, dispatcher.rows(PREFILLS), [1]
    rows = rows[~requests["started"][rows]]
    if len(rows) > 1:
        waiting = requests[rows]
        plan = planner(
            Queue(
                waiting["input_len"],
                waiting["mean_output"].round().clip(1),
                **{name: waiting[name] for name in SLO_FIELDS},
                waited_ms=np.maximum(now_ms - waiting["arrived_ms"], 0),
                ids=waiting["serial"].tolist(),
            )
        )
        rows, sizes = rows[plan.order.cpu().numpy()], plan.batch_sizes.tolist()
    requests["planned_place"][rows] = 1 + np.arange(len(rows))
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
        self._running: list[int] = []  # rows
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
                arrived = self._traffic.requests["arrived_ms"][self._coming[0]]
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
        arrival = self._traffic.requests, number, dispatcher.lengths.distributions
        self._numbers[events.enter(dispatcher.table, *arrival)] = number

    def _begin_batch(self) -> None:
        dispatcher, model, traffic = self.dispatcher, self._model, self._traffic
        slots, began = dispatcher.capacity.slots, time.perf_counter()
        if self._planner and not (self._rival.kind == rivals.CLASSIC and self._sizes):
            self._sizes = deque(order_by(dispatcher, self._planner, self.now_ms))
            self.planning_ms.append(1000 * (time.perf_counter() - began))
        token_ms = dispatcher.timing.model.decode_ms(1, 0, 1)
        rivals.order(dispatcher.table, dispatcher.engine, self._rival, self.now_ms, token_ms)
        rows = dispatcher.rows(PREFILLS)[: self._sizes.popleft() if self._sizes else slots]
        numbers = np.array([self._numbers[row] for row in rows.tolist()])
        inputs, outputs = traffic.requests["input_len"][numbers], traffic.outputs[numbers]
        size = int(((inputs + outputs).cumsum() <= dispatcher.engine.kv_tokens).sum())
        numbers, inputs, outputs = numbers[:size], inputs[:size], outputs[:size]
        first = self.now_ms + model.prefill_ms(size, inputs)
        ends = first + model.decode_ms(size, inputs, outputs - 1)
        gaps = model.decode_ms(size, inputs + outputs - 2, 1) * (outputs > 1)
        for name, times in (
            ("first_token_ms", first),
            ("ended_ms", ends),
            ("longest_gap_ms", gaps),
        ):
            traffic.results[name][numbers] = times
        self._running, self.now_ms = rows[:size].tolist(), float(ends.max())
        for row in self._running:
            table.dequeue(dispatcher.table, row)
        dispatcher.table.requests["prefill_left"][self._running] = 0
        dispatcher.table.sizes[DECODES] = size
        dispatcher.rows(DECODES)[:] = self._running

    def _end_batch(self) -> None:
        dispatcher, traffic = self.dispatcher, self._traffic
        for row in self._running:
            number = self._numbers.pop(row)
            lengths = int(traffic.requests["length_row"][number])
            dispatcher.lengths.observe([lengths], [traffic.outputs[number]])
            events.leave(dispatcher.table, row, False, self.now_ms)
        self._finished(len(self._running))
        self._running, dispatcher.table.sizes[DECODES] = [], 0
        dispatcher.lengths.refresh()
