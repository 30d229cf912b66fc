"""The compiled loop of a continuous-batching engine. It alone knows true output lengths."""

from typing import NamedTuple

from gpusa_kernels import engine as col
from gpusa_kernels.cpu import batch as batches
from gpusa_kernels.cpu.batch import CHUNKED, EVICTED, FINISHED, PROMPTS, STREAMS, Batch, members
from gpusa_kernels.cpu.jit import Array, hot, inlined
from gpusa_kernels.cpu.online import books as keeping
from gpusa_kernels.cpu.online.books import Books
from gpusa_kernels.cpu.online.guard import Guard
from gpusa_kernels.cpu.simulator import prefixes, rivals
from gpusa_kernels.cpu.simulator.rivals import ANNEAL, CLASSIC, Rival
from gpusa_kernels.engine import Engine, Rule

# Columns of `Traffic.results`.
FIRST_TOKEN_MS, FINISHED_MS, LONGEST_GAP_MS = range(3)
# Places in `Progress.clock` and `Progress.counts`.
NOW, USUAL_MS, LAST_MS, LAG_MS, LAG_STEPS = range(5)
ASSIGNED, ENTERED, STEPPING, DONE, STEPS, LOGGED = range(6)
# Columns of `Progress.steps`, after the five of a step's shape.
START_MS, STEP_MS = 5, 6
# Why `run` returns.
REACHED, PLAN_DUE, FULL = range(3)

LEARN_EVERY = 32  # finished requests, whose lengths the caller then learns


class Traffic(NamedTuple):
    """Every request of a run, in order of arrival."""

    requests: Array  # [N, books.WIDTH], as the scheduler is told
    outputs: Array  # [N] true lengths
    results: Array  # [N, 3]
    prompts: prefixes.Prompts


class Progress(NamedTuple):
    """One engine's. The caller empties the last three buffers whenever `run` returns."""

    clock: Array
    counts: Array
    cache: prefixes.Cache
    assigned: Array  # the requests sent to this engine
    outputs: Array  # true lengths, by row of the table
    done: Array  # requests that have finished
    steps: Array  # [steps, 7]
    log: Array  # for each step: three counts, then the evicted, (request, chunk) pairs and decodes


class Scheduler(NamedTuple):
    """What the policy knows."""

    engine: Engine
    rule: Rule
    guard: Guard
    rival: Rival
    quantiles: Array
    next_plan_ms: float


@hot
def run(
    books: Books,
    progress: Progress,
    traffic: Traffic,
    scheduler: Scheduler,
    truth: Engine,
    until_ms: float,
) -> int:
    """Step until `until_ms`, or until the caller has something to do."""
    batch, clock, counts = books.batch, progress.clock, progress.counts
    while True:
        if counts[STEPPING] and clock[NOW] <= until_ms:
            _end_step(books, progress, traffic, truth)
        while counts[ENTERED] < counts[ASSIGNED]:
            number = progress.assigned[counts[ENTERED]]
            reached = traffic.requests[number, col.ARRIVED] + clock[LAG_MS]
            if not (batch.sizes[STREAMS] or batch.sizes[PROMPTS]):
                clock[NOW], clock[LAST_MS] = max(clock[NOW], reached), 0.0
            if reached + clock[LAG_STEPS] * clock[LAST_MS] > clock[NOW]:
                break
            if not books.totals[keeping.FREE_ROWS]:
                return FULL
            _enter(books, progress, traffic, scheduler, number)
        if clock[NOW] >= until_ms or not (batch.sizes[STREAMS] or batch.sizes[PROMPTS]):
            return REACHED
        if _full(progress, batch):
            return FULL
        if _plan_due(books, scheduler, clock[NOW]):
            return PLAN_DUE
        _begin_step(books, progress, scheduler, truth)


@inlined
def _enter(
    books: Books, progress: Progress, traffic: Traffic, scheduler: Scheduler, number: int
) -> None:
    engine, rule, _, rival, quantiles, _ = scheduler
    prefixes.discount(progress.cache, number, traffic.requests[number])
    row = keeping.enter(books, traffic.requests[number], engine, rule, quantiles)
    if rival.kind != ANNEAL:
        rivals.place(books.batch, engine, rival, row)
    progress.outputs[row] = traffic.outputs[number]
    progress.counts[ENTERED] += 1


@inlined
def _plan_due(books: Books, scheduler: Scheduler, now: float) -> bool:
    batch = books.batch
    if not (books.totals[keeping.CHANGES] and batch.sizes[PROMPTS]):
        return False
    if scheduler.rival.kind == CLASSIC:  # it plans again once the last plan's are all admitted
        for row in members(batch, PROMPTS):
            if batch.table[row, col.STANDING] == col.HOPEFUL:
                return batch.table[row, col.KEY] >= rivals.UNPLANNED
    return scheduler.rival.kind == ANNEAL and now >= scheduler.next_plan_ms


@inlined
def _begin_step(books: Books, progress: Progress, scheduler: Scheduler, truth: Engine) -> None:
    engine, rule, guard, rival, quantiles, _ = scheduler
    batch, clock, counts = books.batch, progress.clock, progress.counts
    if rival.kind == ANNEAL:
        decoding = keeping.decide(books, engine, rule, guard, clock[NOW])
    else:
        decoding = rivals.decide(batch, engine, rival, quantiles, clock[NOW], clock[USUAL_MS])
    shape = batches.shape_of(batch, decoding[0], decoding[1])
    ms = batches.step_ms(truth, shape)
    if len(progress.steps):
        step = progress.steps[counts[STEPS]]
        for k, value in enumerate(shape):
            step[k] = value
        step[START_MS], step[STEP_MS] = clock[NOW], ms
        counts[STEPS] += 1
    if len(progress.log):
        _log(progress, batch, int(decoding[0]))
    clock[NOW], clock[LAST_MS] = clock[NOW] + ms, ms
    clock[USUAL_MS] += 0.02 * (ms - clock[USUAL_MS])
    counts[STEPPING] = 1


@inlined
def _end_step(books: Books, progress: Progress, traffic: Traffic, truth: Engine) -> None:
    batch, counts, now = books.batch, progress.counts, progress.clock[NOW]
    for kind in (STREAMS, CHUNKED):
        for row in members(batch, kind):
            if batch.table[row, col.GENERATED]:
                result = traffic.results[_number(progress, batch, row)]
                gap = now - batch.table[row, col.LAST_TOKEN]
                result[LONGEST_GAP_MS] = max(result[LONGEST_GAP_MS], gap)
    batches.advance(batch, truth, progress.outputs, 1.0, now)
    for row in members(batch, FINISHED):
        request, number = batch.table[row], _number(progress, batch, row)
        traffic.results[number, FIRST_TOKEN_MS] = request[col.FIRST_TOKEN]
        traffic.results[number, FINISHED_MS] = now
        progress.done[counts[DONE]] = number
        counts[DONE] += 1
        prefixes.hold(progress.cache, number, request[col.INPUT])
        prefixes.hold(progress.cache, number, 0.0)
        keeping.leave(books, int(row), batches.met(request, now), now - request[col.ARRIVED])
    if len(traffic.prompts.blocks):
        prefixes.follow(progress.cache, batch, progress.assigned, truth.kv_tokens)
    counts[STEPPING] = 0


@inlined
def _number(progress: Progress, batch: Batch, row: int) -> int:
    return progress.assigned[int(batch.table[row, keeping.SERIAL])]


@inlined
def _full(progress: Progress, batch: Batch) -> bool:
    counts = progress.counts
    return (
        counts[DONE] >= LEARN_EVERY
        or 0 < len(progress.steps) == counts[STEPS]
        or 0 < len(progress.log) < counts[LOGGED] + 3 * len(batch.table) + 3
    )


@inlined
def _log(progress: Progress, batch: Batch, decodes: int) -> None:
    log, at = progress.log, progress.counts[LOGGED]
    log[at], log[at + 1], log[at + 2] = batch.sizes[EVICTED], batch.sizes[CHUNKED], decodes
    at += 3
    for kind in (EVICTED, CHUNKED, STREAMS):
        for row in members(batch, kind):
            if kind != STREAMS or not batch.table[row, batches.PAUSED]:
                log[at] = _number(progress, batch, row)
                at += 1
            if kind == CHUNKED:
                log[at] = batch.table[row, batches.CHUNK]
                at += 1
    progress.counts[LOGGED] = at
