"""Whom to evict: when the KV cache is over, and to make room for a request that cannot wait."""

from gpusa_kernels.engine import adapters, events
from gpusa_kernels.engine.costs import Engine, Running, context, memory, running
from gpusa_kernels.engine.table import (
    ADAPTERS,
    CRITICAL,
    DECODES,
    EVICTED,
    NEVER,
    OVERDUE,
    PREFILLS,
    Request,
    Table,
    append,
    members,
)
from gpusa_kernels.jit import inlined, internal, signed


@inlined
def evict(table: Table, engine: Engine, row: int) -> Running:
    """Returns what the remaining residents take."""
    append(table, EVICTED, row)
    table.requests[row].evicted = True
    events.evict(table, engine, row)
    return running(table, engine)


@internal
def fit_cache(table: Table, engine: Engine, load: Running) -> Running:
    while load.held_tokens > engine.kv_tokens and load.residents > 1:
        load = evict(table, engine, _victim(table, -NEVER, -NEVER))
    return load


@internal
def make_room(
    table: Table, engine: Engine, load: Running, max_wait_ms: float, now: float
) -> Running:
    """For the first requests in the order of service. A critical one may evict those that arrived
    after it, and one whose SLO is at risk may evict lower priorities. For the bound, an adapter is
    evicted only after a turn of `max_wait_ms`, or an overloaded engine would do little else."""
    slots, tokens, budget = engine.slots, engine.kv_tokens, engine.token_budget - load.decodes
    adapters.count(table, engine, now)
    for row in members(table, PREFILLS):
        request = table.requests[row]
        if request.evicted or budget < 1:
            break
        budget -= request.prefill_left
        if request.resident:
            continue
        slots, tokens = slots - 1, tokens - memory(engine, request)
        no_place = adapters.must_wait(table, engine, request)
        if load.residents <= slots and load.held_tokens <= tokens and not no_place:
            adapters.use(table, signed(row), now)
            continue
        priority, arrived = request.priority, -NEVER
        if request.status == CRITICAL:
            priority, arrived = -NEVER, request.arrived_ms
        elif not request.at_risk:
            break
        kept, kept_tokens = _kept(table, engine, priority, arrived)
        if kept > slots or kept_tokens > tokens:  # evicting all that it may would not be enough
            break
        if no_place:
            since = now - max_wait_ms * (request.status == CRITICAL)
            adapter = _adapter_to_free(table, priority, arrived, since)
            if not adapter:
                break
            load = _evict_adapter(table, engine, load, adapter)
            adapters.count(table, engine, now)
        while load.residents > slots or load.held_tokens > tokens:
            load = evict(table, engine, _victim(table, priority, arrived))
        adapters.use(table, signed(row), now)
    return load


@internal
def _adapter_to_free(table: Table, priority: float, arrived_ms: float, since_ms: float) -> int:
    """The least used adapter whose turn began by `since_ms`, and all of whose residents may be
    evicted; or else 0."""
    chosen, tokens = signed(0), NEVER
    for first in members(table, ADAPTERS):
        user = table.requests[first]
        possible = (
            user.resident and user.adapter_since_ms <= since_ms and user.adapter_tokens < tokens
        )
        for kind in (DECODES, PREFILLS):
            for row in members(table, kind):
                request = table.requests[row]
                if request.resident and request.adapter == user.adapter:
                    possible &= _beyond(request, priority, arrived_ms) and not _overdue(request)
        if possible:
            chosen, tokens = user.adapter, user.adapter_tokens
    return chosen


@internal
def _evict_adapter(table: Table, engine: Engine, load: Running, adapter: int) -> Running:
    for kind in (PREFILLS, DECODES):
        for row in members(table, kind)[::-1]:  # an eviction shortens the list from there on
            if table.requests[row].resident and table.requests[row].adapter == adapter:
                load = evict(table, engine, signed(row))
    return load


@inlined
def _overdue(request: Request) -> bool:
    return request.prefill_left > 0 and CRITICAL <= request.status <= OVERDUE


@inlined
def _beyond(request: Request, priority: float, arrived_ms: float) -> bool:
    return request.resident and request.priority > priority and request.arrived_ms > arrived_ms


@inlined
def _kept(table: Table, engine: Engine, priority: float, arrived_ms: float) -> tuple[float, float]:
    """(residents, their KV tokens) that `make_room` may not evict."""
    count = tokens = 0.0
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            if request.resident and (
                _overdue(request) or not _beyond(request, priority, arrived_ms)
            ):
                count, tokens = count + 1, tokens + memory(engine, request)
    return count, tokens


@internal
def _victim(table: Table, priority: float, arrived_ms: float) -> int:
    """Among the residents beyond both limits, one that is not overdue if there is any. It has the
    lowest priority, and then the least to compute again. Preferring those that have missed their
    SLOs would pick the longest outputs, whose return holds up the whole queue."""
    victim, worst = 0, (-1.0, 0.0, 0.0, 0.0)
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            lost = context(request) - request.prefill_left
            spared = 1.0 * _overdue(request)
            rank = 1 - spared, request.priority, -lost, request.arrived_ms
            if _beyond(request, priority, arrived_ms) and rank > worst:
                victim, worst = signed(row), rank
    return victim
