"""An engine runs only so many LoRA adapters at once. Adapter 0 is the base model, which is free.

The list ADAPTERS has one request's row for each adapter in use. That request's `adapter_tokens`
is the context of all the residents that use the adapter.
"""

from gpusa_kernels.cpu.jit import inlined, internal, signed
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


@internal
def count(table: Table, engine: Engine) -> None:
    """List the adapters of the resident requests."""
    table.sizes[ADAPTERS] = 0
    if engine.adapter_slots < NEVER:
        for kind in (DECODES, PREFILLS):
            for row in members(table, kind):
                if table.requests[row].resident:
                    use(table, signed(row))


@inlined
def use(table: Table, row: int) -> None:
    """Count one more request, which is resident or about to be."""
    request = table.requests[row]
    if request.adapter:
        first = _row_of(table, request.adapter)
        if first < 0:
            append(table, ADAPTERS, row)
            first, request.adapter_tokens = signed(row), 0.0
        table.requests[first].adapter_tokens += context(request)


@inlined
def must_wait(table: Table, engine: Engine, request: Request) -> bool:
    """Whether it needs a place for its adapter, and none is free."""
    full = table.sizes[ADAPTERS] >= engine.adapter_slots
    return full and request.adapter != 0 and _row_of(table, request.adapter) < 0


@inlined
def least_used(table: Table) -> int:
    adapter, tokens = signed(0), NEVER
    for row in members(table, ADAPTERS):
        if table.requests[row].adapter_tokens < tokens:
            adapter, tokens = table.requests[row].adapter, table.requests[row].adapter_tokens
    return adapter


@inlined
def _row_of(table: Table, adapter: int) -> int:
    for row in members(table, ADAPTERS):
        if table.requests[row].adapter == adapter:
            return signed(row)
    return signed(-1)
