"""The order in which prefill requests are served, and which of them are given up or refused."""

from gpusa_kernels.engine import backlog as plans
from gpusa_kernels.engine import bound
from gpusa_kernels.engine.costs import (
    Engine,
    lone_decode_ms,
    prefill_ms,
    token_ms,
)
from gpusa_kernels.engine.pacing import Pace, prefill_share
from gpusa_kernels.engine.table import (
    ADMITTED,
    DEFERRED,
    DUE,
    NEVER,
    OWED,
    PLANNED,
    PREFILLS,
    SHED,
    Request,
    Table,
    append,
    dequeue,
    members,
    sort_prefills,
)
from gpusa_kernels.jit import inlined, internal, signed

DECODE_WEIGHT = 0.4  # of a request's decoding in its cost, where its prefill counts in full
# A request that costs this many lone decode steps is ordered as if it had twice the time.
DOUBLING_STEPS, MISSED_DOUBLING_STEPS = 8.0, 30.0
MISSED_STRETCH = 2.0  # of the time that the bound on waiting leaves a request that has missed
# Before an end-to-end deadline, this many lone decode steps are set aside for each output token,
# up to a share of the SLO. The rest counts as less than it is, since the output may be long.
STEPS_A_TOKEN, MOST_SET_ASIDE, E2E_SHARE = 2.0, 0.5, 0.55
FAR_MS = 60_000.0  # a later deadline is ordered as this one
SPARE_TIMES = 4.0  # a request has time to spare if it could wait for the queue this many times
COST_TIMES = 1000.0  # it is then ordered as if it had arrived this many times its cost later


@internal
def shed(table: Table, engine: Engine, now: float) -> None:
    """Move to SHED the requests not yet begun that would be late even on an idle engine."""
    for row in members(table, PREFILLS):
        request = table.requests[row]
        alone = engine.calibrated * (engine.prefill_fixed + prefill_ms(engine, request))
        if not (request.started or request.generated) and _too_late(request, now + alone):
            append(table, SHED, row)
    for row in members(table, SHED):
        dequeue(table, signed(row))


@internal
def order(
    table: Table,
    engine: Engine,
    pace: Pace,
    backlog: bound.Backlog,
    full_speed: bool,
    max_wait_ms: float,
    now: float,
) -> None:
    """Give each prefill request its status and key, and sort them."""
    share = prefill_share(pace)
    # This is time enough for a slot to come free, and for all who have deadlines to go first.
    horizon_ms = bound.request_life_ms(table, engine, pace.decode_ms)
    horizon_ms += SPARE_TIMES * backlog.timed_work_ms / share
    planned = unplanned = 0
    for row in members(table, PREFILLS):
        request = table.requests[row]
        request.rank, request.at_risk = request.priority, False
        if not request.generated:
            request.missed |= _too_late(request, now + pace.fixed_ms + prefill_ms(engine, request))
        if request.resident and engine.admit_only:
            request.rank, request.status, request.key = -NEVER, ADMITTED, request.admitted_ms
        elif not bound.promote(request, max_wait_ms):
            _place(engine, request, horizon_ms, now)
        if request.planned_place:
            planned += not request.started
        elif not request.started:
            unplanned += plans.can_wait(request, now + plans.PATIENCE_MS)
    plans.note(table, planned, unplanned)
    sort_prefills(table)
    costliest = _to_give_up(table, engine, pace, 1.0 if full_speed else share, now)
    if costliest >= 0:
        table.requests[costliest].missed = True
        _place(engine, table.requests[costliest], horizon_ms, now)
        sort_prefills(table)


@inlined
def _place(engine: Engine, request: Request, horizon_ms: float, now: float) -> None:
    """Requests go by their deadlines, stretched by their costs so that cheap ones go sooner."""
    if request.generated or request.owed:
        request.status, request.key = OWED, request.arrived_ms
        return
    if request.planned_place:  # one that has begun ends its prefill, whatever a later plan says
        request.status, request.key = PLANNED, request.planned_place * (not request.resident)
        return
    cost, due = _cost_ms(engine, request), _due_after_ms(engine, request, E2E_SHARE)
    steps = cost / lone_decode_ms(engine)
    if request.missed:
        stretch = MISSED_STRETCH * (1 + steps / MISSED_DOUBLING_STEPS)
        request.status, request.key = DUE, now + stretch * request.bound_slack_ms
    elif request.arrived_ms + due / 2 > now + horizon_ms:
        request.status, request.key = DEFERRED, request.arrived_ms + COST_TIMES * cost
    else:
        stretched = min(due, FAR_MS) * (1 + steps / DOUBLING_STEPS)
        request.status, request.key = DUE, request.arrived_ms + stretched


@inlined
def _to_give_up(table: Table, engine: Engine, pace: Pace, share: float, now: float) -> int:
    """If a request would be late, the costliest of its priority up to it, as in Moore and
    Hodgson's rule; or else -1. Prefill gets `share` of the engine's time. On the way, this
    marks the requests that are at risk."""
    ahead, most, priority = 0.0, -NEVER, NEVER
    costliest = chosen = signed(-1)
    start = now + pace.fixed_ms + engine.margin_ms
    rows = members(table, PREFILLS)
    for row in rows:
        request = table.requests[row]
        if request.status >= PLANNED:
            if request.rank == table.requests[rows[len(rows) - 1]].rank:
                break
            continue
        ahead += prefill_ms(engine, request)
        if request.missed or request.generated or request.status == ADMITTED:
            continue
        waited, due = start - request.arrived_ms, _due_after_ms(engine, request, 1.0)
        request.at_risk = waited + ahead / share > due / 2
        if request.status != DUE or chosen >= 0:
            continue
        cost = _cost_ms(engine, request)
        if cost >= most or request.priority != priority:
            costliest, most = signed(row), cost
        priority = request.priority
        # A request can take the time of the decode requests that have a lower priority.
        if waited + ahead / (1.0 if priority < pace.tightest_priority else share) > due:
            chosen = costliest
    return chosen


@inlined
def _cost_ms(engine: Engine, request: Request) -> float:
    decoding = request.mean_output * token_ms(engine, request)
    return prefill_ms(engine, request) + DECODE_WEIGHT * decoding


@inlined
def _due_after_ms(engine: Engine, request: Request, e2e_share: float) -> float:
    """The time from its arrival by which its prefill should end."""
    steps = STEPS_A_TOKEN * request.long_output / engine.tokens_per_step
    set_aside = min(steps * lone_decode_ms(engine), MOST_SET_ASIDE * request.slo_e2e_ms)
    return min(request.slo_ttft_ms, e2e_share * (request.slo_e2e_ms - set_aside))


@inlined
def _too_late(request: Request, first_token_ms: float) -> bool:
    return first_token_ms - request.arrived_ms > min(request.slo_ttft_ms, request.slo_e2e_ms)
