"""The step rule, which the simulator, the vLLM hook, the gateway and `gpusa.Planner` all run."""

from typing import NamedTuple

from gpusa_kernels.engine import bound, chunking, ordering, pacing, preemption, tenants
from gpusa_kernels.engine.costs import Engine, Step, decided_step, running
from gpusa_kernels.engine.lengths import Distributions, predict
from gpusa_kernels.engine.table import (
    BY_WAIT,
    CHUNKED,
    DECODES,
    EVICTED,
    PREFILLS,
    SHED,
    Table,
    members,
)
from gpusa_kernels.jit import hot, inlined

PREDICTED_A_STEP = 4


class Rule(NamedTuple):
    """The operator's settings. Every field is a float."""

    max_wait_ms: float
    max_pause_ms: float
    attainment_weight: float
    shed: float  # 1 to refuse the requests that cannot meet their SLOs


@hot
def decide(table: Table, engine: Engine, rule: Rule, lengths: Distributions, now: float) -> Step:
    """Decide the step that starts `now`: fill the lists SHED, EVICTED and CHUNKED, and mark the
    decode requests that pause. Shedding and eviction take effect in the table at once."""
    begin_step(table, lengths)
    if rule.shed:
        ordering.shed(table, engine, now)
    load = running(table, engine)
    pace = pacing.survey(table, engine, load, now)
    load = preemption.fit_cache(table, engine, load)

    backlog = bound.measure(table, engine, load, rule.max_wait_ms, now)
    tenants.mark_owed(table)
    full_speed = backlog.overdue or pacing.worth_catching_up(
        table, engine, pace, backlog.prefill_ms, rule.attainment_weight, now
    )
    ordering.order(table, engine, pace, backlog, full_speed, rule.max_wait_ms, now)

    if not engine.admit_only:
        load = preemption.make_room(table, engine, load, rule.max_wait_ms, now)
        pause_ms = min(rule.max_pause_ms, rule.max_wait_ms) * (not backlog.overdue)
        if pacing.pause_for_priority(table, engine, load, pause_ms, now) or table.sizes[EVICTED]:
            load = running(table, engine)
            pace = pacing.survey(table, engine, load, now)

    if table.sizes[PREFILLS]:
        chunking.fill(table, engine, load, pace, backlog, full_speed, rule.max_pause_ms, now)
    step = decided_step(table, engine, load)
    bound.note_waste(table, engine, load, step)
    return step


@inlined
def begin_step(table: Table, lengths: Distributions) -> None:
    """Forget the last decision. A few waiting requests in turn get a fresh prediction, since more
    may have been learned of their classes since they came."""
    totals, rows = table.totals[0], members(table, BY_WAIT)
    totals.decisions += 1
    for k in range(min(PREDICTED_A_STEP, len(rows))):
        row = rows[(PREDICTED_A_STEP * totals.decisions + k) % len(rows)]
        predict(table.requests[row], lengths)
    for row in members(table, EVICTED):
        table.requests[row].evicted = False
    for row in members(table, DECODES):
        table.requests[row].paused = False
    table.sizes[SHED] = table.sizes[EVICTED] = table.sizes[CHUNKED] = 0
