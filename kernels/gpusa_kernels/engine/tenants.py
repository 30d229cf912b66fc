"""Each tenant that has a request waiting is owed a share of the tokens admitted meanwhile. When
that comes to the size of its oldest request, the request goes next."""

from gpusa_kernels.engine.table import BY_WAIT, Request, Table, members
from gpusa_kernels.jit import inlined, internal


@inlined
def charge(table: Table, request: Request) -> None:
    """For a request's first admission."""
    table.tenants[request.tenant].credit -= _size(request)
    table.totals[0].admitted_tokens += _size(request)


@internal
def mark_owed(table: Table) -> None:
    """Credit the tenants for the admissions since the last decision, and mark who is owed."""
    totals = table.totals[0]
    admitted, totals.admitted_tokens = totals.admitted_tokens, 0.0
    if totals.tenants < 2:
        return
    shares = 0.0
    for row in members(table, BY_WAIT):
        tenant = table.tenants[table.requests[row].tenant]
        if not table.requests[row].started and tenant.seen_in != totals.decisions:
            if tenant.seen_in != totals.decisions - 1:  # it has only just begun to wait
                tenant.credit = -admitted
            tenant.seen_in, tenant.promised, shares = totals.decisions, -1.0, shares + tenant.share
    for row in members(table, BY_WAIT):
        request = table.requests[row]
        if not request.started:
            tenant = table.tenants[request.tenant]
            share = tenant.share / max(shares, 1.0)
            if tenant.promised < 0:  # this is its oldest request
                tenant.credit, tenant.promised = max(tenant.credit + share * admitted, 0.0), 0.0
            tenant.promised += (1 - share) * _size(request)  # its own admission earns the rest
            request.owed = tenant.promised <= tenant.credit + 1e-9


@inlined
def _size(request: Request) -> float:
    return request.input_len + request.mean_output
