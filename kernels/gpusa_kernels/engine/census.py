"""Sums over an engine's requests, by which an arrival is priced there."""

from typing import NamedTuple

from gpusa_kernels.engine.costs import Engine, prefill_ms
from gpusa_kernels.engine.table import DECODES, NEVER, PREFILLS, Table, members
from gpusa_kernels.jit import hot

LATE_WEIGHT = 0.1  # of a prompt that has missed its SLO, against one that may meet it
LEAST_LEFT = 0.1  # of its predicted output, that any stream has yet to make
FEW_TOKENS = 16  # until a stream has made these, its TPOT cannot absorb a stall


class Census(NamedTuple):
    """Prompts that have missed their SLOs count only in the first two."""

    backlog_ms: float  # of prefill
    order_ms: float  # that the arrival and the prompts cost each other, if the shorter go first
    requests: float
    inputs: float
    outputs: float  # predicted
    remaining: float  # of those
    paced: float  # requests with a TPOT
    young: float  # of those, with few tokens
    spent: float  # the shares of their end-to-end SLOs that have passed, where these are below 1


@hot
def census(table: Table, engine: Engine, own_ms: float, now_ms: float) -> tuple[float, ...]:
    """The fields of `Census`, for an arrival whose prefill takes `own_ms`."""
    backlog = order = requests = inputs = outputs = remaining = paced = young = spent = 0.0
    for kind in (DECODES, PREFILLS):
        for row in members(table, kind):
            request = table.requests[row]
            age = now_ms - request.arrived_ms
            if kind == PREFILLS:
                late = age > min(request.slo_ttft_ms, request.slo_e2e_ms)
                theirs = prefill_ms(engine, request)
                backlog += theirs
                order += min(theirs, own_ms) * (LATE_WEIGHT if late else 1.0)
                if late:
                    continue
            requests += 1
            inputs += request.input_len
            outputs += request.mean_output
            remaining += max(
                request.mean_output - request.generated, LEAST_LEFT * request.mean_output
            )
            paced += request.slo_tpot_ms < NEVER
            young += request.slo_tpot_ms < NEVER and request.generated < FEW_TOKENS
            spent += age / request.slo_e2e_ms if 0 < age < request.slo_e2e_ms else 0.0
    return backlog, order, requests, inputs, outputs, remaining, paced, young, spent
