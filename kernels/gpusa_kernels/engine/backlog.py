"""When a queue is long enough for the annealer to order it, and which requests it orders.

A planned request has a `planned_place`, and keeps one until it is admitted. Those that cannot wait
for a plan, or that had missed their SLOs before they got one, stay with the step rule.
"""

from gpusa_kernels.engine.costs import Engine, prefill_ms, token_ms
from gpusa_kernels.engine.table import DECODES, PREFILLS, Request, Table, members
from gpusa_kernels.jit import Array, hot, inlined

LEAST_QUEUE = 128
PATIENCE_MS = 2000.0  # that a request must have left
NEW_SHARE = 0.125  # a plan is made anew once it lacks so many requests, or half of it has run


@inlined
def plannable(request: Request, now: float) -> bool:
    left = request.arrived_ms + min(request.slo_ttft_ms, request.slo_e2e_ms) - now
    patient = left > PATIENCE_MS and not request.missed
    return not request.started and (request.planned_place > 0 or patient)


@inlined
def note(table: Table, planned: int, unplanned: int) -> None:
    """Given these counts of plannable requests, set `plan_due`."""
    totals = table.totals[0]
    stale = unplanned > NEW_SHARE * planned or 2 * planned < totals.planned
    totals.plan_due = stale and planned + unplanned >= LEAST_QUEUE


@hot
def gather(table: Table, engine: Engine, now: float, rows: Array) -> tuple[int, float]:
    """Fill `rows` with the plannable requests. Returns their count, and the work in ms that the
    requests already begun have left."""
    count, ahead = 0, 0.0
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            if request.started:
                tokens = max(request.mean_output - request.generated, 0.0)
                ahead += prefill_ms(engine, request) + tokens * token_ms(engine, request)
            elif plannable(request, now):
                rows[count], count = row, count + 1
    table.totals[0].plan_due, table.totals[0].planned = False, count
    return count, ahead
