"""An engine that batches continuously. Its compiled loop comes back here to plan and learn."""

import json
import time
from collections.abc import Callable
from typing import TextIO

import numpy as np
from gpusa_kernels.engine import loop, prefixes
from gpusa_kernels.engine.costs import TERMS, Engine
from gpusa_kernels.engine.loop import Progress, Scheduler, Traffic
from gpusa_kernels.engine.rivals import Rival

from gpusa.checks import Array
from gpusa.latency import LatencyModel, coefficients
from gpusa.online import Dispatcher, Step
from gpusa.prefixes import Prefixes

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
        """`plan` is called with the time when a plan is due, and `finished` with a count
        of requests. `model` is how the engine really behaves."""
        self.dispatcher, self.planning_ms = dispatcher, list[float]()
        self._rival, self._plan, self._traffic = rival, plan, traffic
        self._finished, self._steps_out = finished, steps_out
        self._truth = Engine._make((*coefficients(model), *dispatcher.engine[TERMS:]))
        self._surprising = not dispatcher.timing.settled  # or else steps teach nothing
        recorded = BUFFERED_STEPS if self._surprising or steps_out else 0
        none = np.zeros(0, np.int64)
        clock = np.zeros(1, loop.CLOCK)
        clock[["usual_step_ms", "lag_ms", "lag_steps"]] = (
            model.decode[3],
            model.lag_ms,
            model.lag_steps,
        )
        self._clock = clock[0]
        self._progress = Progress(
            clock,
            prefixes.empty(traffic.prompts),
            none,
            np.zeros(0),
            none,
            np.zeros((recorded, 2 + len(Step._fields))),
            none,
        )

    @property
    def now_ms(self) -> float:
        """The end of the step under way, or of the last."""
        return float(self._clock["now_ms"])

    @property
    def unseen(self) -> int:
        """Requests assigned that have yet to reach the scheduler."""
        return int(self._clock["assigned"] - self._clock["entered"])

    def cached(self, number: int) -> int:
        """Tokens of this request's prompt."""
        return prefixes.look_up(self._progress.cache, number)[0]

    def prefixes(self, requests: Array) -> Prefixes:
        """Of these records of the table."""
        (starts, blocks, tokens), sizes = self._traffic.prompts, np.zeros(len(requests))
        numbers = self._progress.assigned[requests["serial"]]
        first, stop = starts[numbers], starts[numbers + 1]
        sizes[first < stop] = tokens[blocks[first[first < stop]]]
        own = [blocks[a:b].tobytes() for a, b in zip(first.tolist(), stop.tolist(), strict=True)]
        return Prefixes.of_blocks(own, sizes, requests["input_len"])

    def assign(self, numbers: range) -> None:
        """These requests come to this engine, each when it arrives."""
        assigned, end = self._progress.assigned, self._clock["assigned"] + len(numbers)
        if end > len(assigned):
            self._progress = self._progress._replace(assigned=np.resize(assigned, 2 * end))
        self._progress.assigned[end - len(numbers) : end], self._clock["assigned"] = numbers, end

    def run_until(self, end_ms: float, or_an_end: bool = False) -> float:
        """Returns the time reached, which is earlier if it is to stop at a request's end."""
        dispatcher, reason = self.dispatcher, loop.FULL
        self._clock["most_done"] = 1 if or_an_end else loop.LEARN_EVERY
        while reason != loop.REACHED:
            self._make_room()
            lengths = dispatcher.lengths.distributions
            scheduler = Scheduler(dispatcher.engine, dispatcher.rule, self._rival, lengths)
            state = dispatcher.table, self._progress, self._traffic
            reason = loop.run(*state, scheduler, self._truth, end_ms)
            ended = self._clock["done"]
            self._empty_buffers()
            if ended and or_an_end:
                return min(self.now_ms, end_ms)
            if reason == loop.PLAN_DUE:
                began = time.perf_counter()
                self._plan(self.now_ms)
                self.planning_ms.append(1000 * (time.perf_counter() - began))
        return end_ms

    def _make_room(self) -> None:
        self.dispatcher.make_room()
        if (rows := len(self.dispatcher.table.requests)) > len(self._progress.outputs):
            self._progress = self._progress._replace(
                outputs=np.resize(self._progress.outputs, rows),
                done=np.zeros(rows + loop.LEARN_EVERY, np.int64),
                log=np.zeros(BUFFERED_STEPS * rows if self._steps_out else 0, np.int64),
            )

    def _empty_buffers(self) -> None:
        progress, dispatcher, traffic = self._progress, self.dispatcher, self._traffic
        done = progress.done[: self._clock["done"]]
        steps = progress.steps[: self._clock["steps"]].tolist()
        if len(done):
            self._finished(len(done))
            served = done[~traffic.results["shed"][done]]
            rows = traffic.requests["length_row"][served]
            dispatcher.lengths.observe(rows.tolist(), traffic.outputs[served].tolist())
        if self._surprising and steps:
            for _, ms, *shape in steps:
                dispatcher.timing.observe(Step(*shape), ms)
            dispatcher.refit()
        if self._steps_out:
            log = progress.log[: self._clock["logged"]].tolist()
            _write_steps(self._steps_out, [step[0] for step in steps], log)
        self._clock["done"] = self._clock["steps"] = self._clock["logged"] = 0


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
