"""The annealer's order for the requests that wait, made anew as a long queue changes."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels.engine import backlog
from gpusa_kernels.engine.costs import Engine

from gpusa import settings
from gpusa.checks import Array
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.options import Options
from gpusa.online.terms import SLO_FIELDS
from gpusa.prefixes import Prefixes
from gpusa.queue import MAX_REQUESTS, Columns
from gpusa.search import backends, warming
from gpusa.search.effort import Effort
from gpusa.search.orders import sequence
from gpusa.search.orders.backlog import Backlog

MOVES_A_REQUEST, MOST_MOVES = 100, 10**6  # of each chain, unless the options set the effort
GPU_MOVES, GPU_CHAINS = 50_000, 16  # at most, on a device that also runs the model


class Snapshot(NamedTuple):
    """All that a plan needs, copied so that another thread can make it."""

    rows: Array  # of the dispatcher's table
    requests: Array  # [N] of REQUEST
    engine: Engine
    start_ms: float  # when the engine could begin on them


class Replanner:
    """It belongs to the dispatcher's thread, but for `plan`, which any thread may call."""

    def __init__(self, options: Options) -> None:
        self.options, self._seed = options, options.seed
        device = None if options.device is None else backends.find_device(options.device)
        self.backend = backends.choose(options.backend, device)
        self._on_gpu = self.backend.device.type == "cuda"
        # On the CPU, one chain leaves the other cores to the server.
        usual = settings.Settings(GPU_CHAINS if self._on_gpu else 1)
        self._settings = usual if options.settings is None else settings.resolve(options.settings)
        self._under_way: tuple[Snapshot, Future[Array]] | None = None

    def prepare(self) -> None:
        warming.prepare_orders(self.backend)

    def snapshot(self, dispatcher: Dispatcher, now_ms: float) -> Snapshot | None:
        """None unless a plan is due, and none is under way."""
        table = dispatcher.table
        if self._under_way or not table.totals["plan_due"][0]:
            return None
        rows = np.empty(dispatcher.prefills, np.int64)
        count, ahead_ms = backlog.gather(table, dispatcher.engine, float(now_ms), rows)
        rows = rows[: min(count, MAX_REQUESTS)]
        if not count:
            return None
        return Snapshot(rows, table.requests[rows], dispatcher.engine, now_ms + ahead_ms)

    def plan(self, snapshot: Snapshot, prefixes: Prefixes) -> Array:
        """[N]: the snapshot's requests in the order of admission."""
        options, (_, requests, engine, start_ms) = self.options, snapshot
        inputs, outputs = requests["input_len"], requests["mean_output"].round()
        slos = (requests[name] for name in SLO_FIELDS)
        queue = Columns._make((inputs, outputs, *slos, (start_ms - requests["arrived_ms"]).clip(0)))
        waiting = Backlog(queue, prefixes, engine, inputs - requests["prefill_left"])
        previous = requests["planned_place"][waiting.rows] - 1
        problem = sequence.Sequence(
            waiting, options.attainment_weight, self.backend, (0.0, 0.0), previous
        )
        usual = min(MOVES_A_REQUEST * len(inputs), GPU_MOVES if self._on_gpu else MOST_MOVES)
        effort, self._seed = Effort(0.0, usual), self._seed + 1
        if options.budget_ms is not None or options.steps is not None:
            effort = Effort.of(options.budget_ms, options.steps)
        with self._own_stream():
            return waiting.rows[sequence.search(problem, effort, self._settings, self._seed)]

    def begin(self, snapshot: Snapshot, prefixes: Callable[[], Prefixes]) -> None:
        """Plan on a thread of its own, until `collect`."""
        order: Future[Array] = Future()

        def work() -> None:
            try:
                order.set_result(self.plan(snapshot, prefixes()))
            except Exception as error:
                order.set_exception(error)

        threading.Thread(target=work, name="gpusa-plan", daemon=True).start()
        self._under_way = snapshot, order

    def wait(self) -> None:
        if self._under_way:
            wait([self._under_way[1]])

    def collect(self, dispatcher: Dispatcher) -> None:
        """Have the step rule follow the plan under way, if it is done. Raises what it raised."""
        if self._under_way and self._under_way[1].done():
            (snapshot, order), self._under_way = self._under_way, None
            follow(dispatcher, snapshot, order.result())

    def _own_stream(self) -> contextlib.AbstractContextManager[object]:
        """So that the model's launches never queue behind ours."""
        if not self._on_gpu:
            return contextlib.nullcontext()
        return torch.cuda.stream(torch.cuda.Stream(self.backend.device))


def follow(dispatcher: Dispatcher, snapshot: Snapshot, order: Array) -> None:
    """A row may have passed to another request since the snapshot."""
    requests, rows = dispatcher.table.requests, snapshot.rows[order]
    same = requests["serial"][rows] == snapshot.requests["serial"][order]
    requests["planned_place"][rows[same]] = 1 + np.flatnonzero(same)
    dispatcher.table.totals["plan_due"] = False
