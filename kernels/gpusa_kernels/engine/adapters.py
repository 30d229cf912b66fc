"""An engine runs only so many LoRA adapters at once. Adapter 0 is the base model, which is free.

The list ADAPTERS has one request's row for each adapter in use. That request's `adapter_tokens`
is the context of all the residents that use the adapter. Each of them has in `adapter_since_ms`
when the adapter's turn began.

A request that cannot wait *closes* the least used adapter, which then takes only the requests that
came before its turn began, and so drains. That is the gated service of polling systems. Serving
strictly in order would leave an overloaded engine with one request for each adapter.
"""

from gpusa_kernels.engine.costs import Engine, context
from gpusa_kernels.engine.table import (
    ADAPTERS,
    DECODES,
    NEVER,
    PREFILLS,
    Request,
    Table,
    append,
    members,
)
from gpusa_kernels.jit import inlined, internal, signed


@internal
def count(table: Table, engine: Engine, now: float) -> None:
    """List the adapters of the resident requests."""
    table.sizes[ADAPTERS] = 0
    if engine.adapter_slots < NEVER:
        for kind in (DECODES, PREFILLS):
            for row in members(table, kind):
                request = table.requests[row]
                if request.resident:
                    use(table, signed(row), request.adapter_since_ms or now)


@inlined
def use(table: Table, row: int, since_ms: float) -> None:
    """Count one more request, which is resident or about to be. It may begin its adapter's turn."""
    request = table.requests[row]
    if request.adapter:
        first = _row_of(table, request.adapter)
        if first < 0:
            append(table, ADAPTERS, row)
            first, request.adapter_tokens, request.adapter_since_ms = signed(row), 0.0, since_ms
        table.requests[first].adapter_tokens += context(request)
        request.adapter_since_ms = table.requests[first].adapter_since_ms


@inlined
def must_wait(table: Table, engine: Engine, request: Request) -> bool:
    """Whether it needs a place for its adapter, and none is free."""
    full = table.sizes[ADAPTERS] >= engine.adapter_slots
    return full and request.adapter != 0 and _row_of(table, request.adapter) < 0


@inlined
def least_used(table: Table) -> int:
    """The listed row of that adapter."""
    least, tokens = signed(-1), NEVER
    for row in members(table, ADAPTERS):
        if table.requests[row].adapter_tokens < tokens:
            least, tokens = signed(row), table.requests[row].adapter_tokens
    return least


@inlined
def shut_out(table: Table, closed_row: int, request: Request) -> bool:
    """Whether it came too late for the adapter that is closed, if one is."""
    if closed_row < 0:
        return False
    closed = table.requests[closed_row]
    return request.adapter == closed.adapter and request.last_token_ms > closed.adapter_since_ms


@inlined
def _row_of(table: Table, adapter: int) -> int:
    for row in members(table, ADAPTERS):
        if table.requests[row].adapter == adapter:
            return signed(row)
    return signed(-1)
