"""An engine that batches continuously. Its compiled loop comes back here to plan and learn."""

import json
import time
from collections.abc import Callable
from typing import TextIO

import numpy as np
from gpusa_kernels import engine as col
from gpusa_kernels.cpu.online import books
from gpusa_kernels.cpu.simulator import loop, prefixes
from gpusa_kernels.cpu.simulator.loop import Progress, Scheduler, Traffic
from gpusa_kernels.cpu.simulator.rivals import Rival

from gpusa.latency import LatencyModel
from gpusa.online import Dispatcher, Step

BUFFERED_STEPS = 64


class Continuous:
    """Each step decodes a token of some running requests, and prefills chunks of some prompts."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        rival: Rival,
        plan: Callable[[float], object],
        traffic: Traffic,
        model: LatencyModel,
        finished: Callable[[int], object],
        steps_out: TextIO | None = None,
    ) -> None:
        """`plan` is called with the time, and `finished` with a count of requests. `model` is
        how the engine really behaves."""
        self.dispatcher, self.planning_ms = dispatcher, list[float]()
        self._rival, self._plan, self._traffic = rival, plan, traffic
        self._finished, self._steps_out = finished, steps_out
        self._truth = col.Engine._make(
            (*model.prefill, *model.decode, model.attention, *dispatcher.engine[9:])
        )
        self._surprising = model != dispatcher.timing.model  # or else steps teach nothing
        recorded = BUFFERED_STEPS if self._surprising or steps_out else 0
        none = np.zeros(0, np.int64)
        self._progress = Progress(
            np.array([0.0, model.decode[3], 0.0, model.lag_ms, model.lag_steps]),
            np.zeros(6, np.int64),
            prefixes.empty(traffic.prompts),
            none,
            np.zeros(0),
            none,
            np.zeros((recorded, 7)),
            none,
        )

    @property
    def now_ms(self) -> float:
        """The end of the step under way, or of the last."""
        return float(self._progress.clock[loop.NOW])

    @property
    def unseen(self) -> int:
        """Requests assigned that have yet to reach the scheduler."""
        return int(self._progress.counts[loop.ASSIGNED] - self._progress.counts[loop.ENTERED])

    def cached(self, number: int) -> int:
        """Tokens of this request's prompt."""
        return prefixes.look_up(self._progress.cache, number)[0]

    def assign(self, numbers: range) -> None:
        """These requests come to this engine, each when it arrives."""
        counts, assigned = self._progress.counts, self._progress.assigned
        end = counts[loop.ASSIGNED] + len(numbers)
        if end > len(assigned):
            self._progress = self._progress._replace(assigned=np.resize(assigned, 2 * end))
        self._progress.assigned[end - len(numbers) : end], counts[loop.ASSIGNED] = numbers, end

    def run_until(self, end_ms: float) -> None:
        dispatcher, reason = self.dispatcher, loop.FULL
        while reason != loop.REACHED:
            self._make_room()
            scheduler = Scheduler(
                *(dispatcher.engine, dispatcher.rule, dispatcher.guard),
                *(self._rival, dispatcher.lengths.quantiles, dispatcher.next_plan_ms),
            )
            state = dispatcher.books, self._progress, self._traffic
            reason = loop.run(*state, scheduler, self._truth, end_ms)
            self._empty_buffers()
            if reason == loop.PLAN_DUE:
                began = time.perf_counter()
                self._plan(self.now_ms)
                self.planning_ms.append(1000 * (time.perf_counter() - began))

    def _make_room(self) -> None:
        self.dispatcher.make_room()
        if (rows := len(self.dispatcher.books.free_rows)) > len(self._progress.outputs):
            self._progress = self._progress._replace(
                outputs=np.resize(self._progress.outputs, rows),
                done=np.zeros(rows + loop.LEARN_EVERY, np.int64),
                log=np.zeros(BUFFERED_STEPS * rows if self._steps_out else 0, np.int64),
            )

    def _empty_buffers(self) -> None:
        progress, dispatcher = self._progress, self.dispatcher
        done = progress.done[: progress.counts[loop.DONE]]
        steps = progress.steps[: progress.counts[loop.STEPS]].tolist()
        if len(done):
            rows = self._traffic.requests[done, books.LENGTHS].astype(np.int64)
            dispatcher.lengths.observe(rows.tolist(), self._traffic.outputs[done].tolist())
            self._finished(len(done))
        if self._surprising and steps:
            for step in steps:
                dispatcher.timing.observe(Step(*step[:5]), step[loop.STEP_MS])
            dispatcher.refit()
        if self._steps_out:
            log = progress.log[: progress.counts[loop.LOGGED]].tolist()
            _write_steps(self._steps_out, [step[loop.START_MS] for step in steps], log)
        progress.counts[loop.DONE :] = 0


def _write_steps(file: TextIO, starts: list[float], log: list[int]) -> None:
    at = 0
    for start in starts:
        first = at + 3 + log[at]
        last = first + 2 * log[at + 1]
        lists = {
            "evict": log[at + 3 : first],
            "prefill": [log[k : k + 2] for k in range(first, last, 2)],
            "decode": log[last : (at := last + log[at + 2])],
        }
        step = {"start_ms": start} | {name: items for name, items in lists.items() if items}
        file.write(json.dumps(step) + "\n")
