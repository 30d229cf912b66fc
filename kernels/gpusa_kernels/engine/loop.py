"""The simulator's loop for a continuous-batching engine. It alone knows true output lengths."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.engine import events, prefixes, rivals
from gpusa_kernels.engine.costs import Engine, Step, step_ms
from gpusa_kernels.engine.lengths import Distributions
from gpusa_kernels.engine.rivals import ANNEAL, CLASSIC, Rival
from gpusa_kernels.engine.rule import Rule, decide
from gpusa_kernels.engine.table import (
    CHUNKED,
    DECODES,
    EVICTED,
    FINISHED,
    FREE,
    PREFILLS,
    SHED,
    Table,
    members,
)
from gpusa_kernels.jit import Array, hot, inlined, internal, signed

# A request that is shed has no token, and ends when it is refused.
RESULT = np.dtype(
    [("first_token_ms", "f8"), ("ended_ms", "f8"), ("longest_gap_ms", "f8"), ("shed", "?")]
)
CLOCK = np.dtype(
    [
        ("now_ms", "f8"),  # the end of the step under way, or of the last
        ("stepping", "?"),  # whether one is under way
        ("last_step_ms", "f8"),
        ("usual_step_ms", "f8"),
        ("lag_ms", "f8"),  # these two pass before an arrival reaches the scheduler
        ("lag_steps", "f8"),
        ("assigned", "i8"),  # these count what the arrays of `Progress` hold
        ("entered", "i8"),
        ("done", "i8"),
        ("most_done", "i8"),
        ("steps", "i8"),
        ("logged", "i8"),
    ]
)
REACHED, PLAN_DUE, FULL = range(3)  # why `run` returns
LEARN_EVERY = 32  # finished requests, whose lengths the caller then learns


class Traffic(NamedTuple):
    """Every request of a run, in order of arrival."""

    requests: Array  # [N] of REQUEST, as the scheduler is told
    outputs: Array  # [N] true lengths
    results: Array  # [N] of RESULT
    prompts: prefixes.Prompts


class Progress(NamedTuple):
    """One engine's. The caller empties the last three buffers whenever `run` returns."""

    clock: Array  # [1] of CLOCK
    cache: prefixes.Cache
    assigned: Array  # the requests sent to this engine
    outputs: Array  # true lengths, by row of the table
    done: Array  # requests that have ended
    steps: Array  # [steps, 2 + len(Step)]: the start, the duration and the shape of each
    log: Array  # for each step: three counts, then the evicted, (request, chunk) pairs and decodes


class Scheduler(NamedTuple):
    """What the policy knows."""

    engine: Engine
    rule: Rule
    rival: Rival
    lengths: Distributions


@hot
def run(
    table: Table,
    progress: Progress,
    traffic: Traffic,
    scheduler: Scheduler,
    truth: Engine,
    until_ms: float,
) -> int:
    """Step until `until_ms`, or until the caller has something to do."""
    clock = progress.clock[0]
    while True:
        if clock.stepping and clock.now_ms <= until_ms:
            _end_step(table, progress, traffic, truth)
        while clock.entered < clock.assigned:
            number = progress.assigned[clock.entered]
            reached = traffic.requests[number].arrived_ms + clock.lag_ms
            if _idle(table):
                clock.now_ms, clock.last_step_ms = max(clock.now_ms, reached), 0.0
            if reached + clock.lag_steps * clock.last_step_ms > clock.now_ms:
                break
            if not table.sizes[FREE]:
                return FULL
            prefixes.discount(progress.cache, number, traffic.requests[number])
            row = events.enter(table, traffic.requests, number, scheduler.lengths)
            progress.outputs[row] = traffic.outputs[number]
            clock.entered += 1
        if clock.now_ms >= until_ms or _idle(table):
            return REACHED
        if _full(progress, table):
            return FULL
        if table.totals[0].plan_due or (scheduler.rival.kind == CLASSIC and _plan_used_up(table)):
            return PLAN_DUE
        _begin_step(table, progress, traffic, scheduler, truth)


@inlined
def _begin_step(
    table: Table, progress: Progress, traffic: Traffic, scheduler: Scheduler, truth: Engine
) -> None:
    engine, rule, rival, lengths = scheduler
    clock = progress.clock[0]
    if rival.kind == ANNEAL:
        step = decide(table, engine, rule, lengths, clock.now_ms)
    else:
        step = rivals.decide(table, engine, rival, lengths, clock.now_ms, clock.usual_step_ms)
    for row in members(table, SHED):
        _end_request(table, progress, traffic, signed(row), False)
    if _idle(table):
        return
    ms = step_ms(truth, step)
    if len(progress.steps):
        record = progress.steps[clock.steps]
        record[0], record[1] = clock.now_ms, ms
        for k, value in enumerate(step):
            record[2 + k] = value
        clock.steps += 1
    if len(progress.log):
        _log(progress, table, step)
    clock.now_ms, clock.last_step_ms, clock.stepping = clock.now_ms + ms, ms, True
    clock.usual_step_ms += 0.02 * (ms - clock.usual_step_ms)


@inlined
def _end_step(table: Table, progress: Progress, traffic: Traffic, truth: Engine) -> None:
    clock = progress.clock[0]
    for kind in (DECODES, CHUNKED):
        for row in members(table, kind):
            request = table.requests[row]
            if request.generated:
                result = traffic.results[progress.assigned[request.serial]]
                gap = clock.now_ms - request.last_token_ms
                result.longest_gap_ms = max(result.longest_gap_ms, gap)
    events.advance(table, truth, progress.outputs, clock.now_ms)
    for row in members(table, FINISHED):
        _end_request(table, progress, traffic, signed(row), True)
    if len(traffic.prompts.blocks):
        prefixes.follow(progress.cache, table, progress.assigned, truth)
    clock.stepping = False


@internal
def _end_request(
    table: Table, progress: Progress, traffic: Traffic, row: int, completed: bool
) -> None:
    request, clock = table.requests[row], progress.clock[0]
    number = progress.assigned[request.serial]
    result = traffic.results[number]
    result.first_token_ms = request.first_token_ms if completed else clock.now_ms
    result.ended_ms, result.shed = clock.now_ms, not completed
    progress.done[clock.done] = number
    clock.done += 1
    prefixes.hold(progress.cache, number, request.input_len * completed)
    prefixes.hold(progress.cache, number, 0.0)
    events.leave(table, row, completed, clock.now_ms)


@inlined
def _idle(table: Table) -> bool:
    return not (table.sizes[DECODES] or table.sizes[PREFILLS])


@inlined
def _plan_used_up(table: Table) -> bool:
    """Whether requests wait for their first admission, and the last plan has none of them."""
    waiting = False
    for row in members(table, PREFILLS):
        if not table.requests[row].started:
            if table.requests[row].planned_place:
                return False
            waiting = True
    return waiting


@inlined
def _full(progress: Progress, table: Table) -> bool:
    clock = progress.clock[0]
    return (
        clock.done >= clock.most_done
        or 0 < len(progress.steps) == clock.steps
        or 0 < len(progress.log) < clock.logged + 3 * len(table.requests) + 3
    )


@inlined
def _log(progress: Progress, table: Table, step: Step) -> None:
    log, at = progress.log, progress.clock[0].logged
    log[at], log[at + 1], log[at + 2] = table.sizes[EVICTED], step.prefills, step.decodes
    at += 3
    for kind in (EVICTED, CHUNKED, DECODES):
        for row in members(table, kind):
            request = table.requests[row]
            if kind != DECODES or not request.paused:
                log[at] = progress.assigned[request.serial]
                at += 1
            if kind == CHUNKED:
                log[at] = request.chunk
                at += 1
    progress.clock[0].logged = at
