"""When a queue is long enough for the annealer to order it, and which requests it orders.

A planned request has a `planned_place`, and keeps one until it is admitted. Those that cannot wait
for a plan, or that had missed their SLOs before they got one, stay with the step rule.
"""

from gpusa_kernels.engine.costs import Engine, prefill_ms, token_ms
from gpusa_kernels.engine.table import DECODES, PREFILLS, Request, Table, members
from gpusa_kernels.jit import Array, hot, inlined

# A plan knows nothing of later arrivals, and among interactive requests the step rule does better.
# So it takes this many requests with this long left to call for a plan.
LEAST_QUEUE, PATIENCE_MS = 128, 30_000.0
PLANNING_MS = 2000.0  # a request with less left than this is not planned
NEW_SHARE = 0.125  # a plan is made anew once it lacks so many requests, or half of it has run


@inlined
def can_wait(request: Request, until_ms: float) -> bool:
    due = request.arrived_ms + min(request.slo_ttft_ms, request.slo_e2e_ms)
    return due > until_ms and not request.missed


@inlined
def note(table: Table, planned: int, unplanned: int) -> None:
    """Given the requests that have a place, and the patient ones that have none, set `plan_due`."""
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
            elif request.planned_place or can_wait(request, now + PLANNING_MS):
                rows[count], count = row, count + 1
    table.totals[0].plan_due, table.totals[0].planned = False, count
    return count, ahead
