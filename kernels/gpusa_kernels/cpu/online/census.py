"""Sums over an engine's requests, by which an arrival is priced there."""

from typing import NamedTuple

from gpusa_kernels.cpu.batch import PROMPTS, STREAMS, Batch, chunk_ms, members
from gpusa_kernels.cpu.jit import hot
from gpusa_kernels.engine import (
    ARRIVED,
    GENERATED,
    INPUT,
    LEFT,
    MEAN,
    NEVER,
    SLO_E2E,
    SLO_TPOT,
    SLO_TTFT,
    Engine,
)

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
def census(batch: Batch, engine: Engine, own_ms: float, now_ms: float) -> tuple[float, ...]:
    """The fields of `Census`, for an arrival whose prefill takes `own_ms`."""
    backlog = order = requests = inputs = outputs = remaining = paced = young = spent = 0.0
    for kind in (STREAMS, PROMPTS):
        for row in members(batch, kind):
            request = batch.table[row]
            age = now_ms - request[ARRIVED]
            if kind == PROMPTS:
                late = age > min(request[SLO_TTFT], request[SLO_E2E])
                theirs = chunk_ms(engine, request, request[LEFT])
                backlog += theirs
                order += min(theirs, own_ms) * (LATE_WEIGHT if late else 1.0)
                if late:
                    continue
            requests += 1
            inputs += request[INPUT]
            outputs += request[MEAN]
            remaining += max(request[MEAN] - request[GENERATED], LEAST_LEFT * request[MEAN])
            paced += request[SLO_TPOT] < NEVER
            young += request[SLO_TPOT] < NEVER and request[GENERATED] < FEW_TOKENS
            spent += age / request[SLO_E2E] if 0 < age < request[SLO_E2E] else 0.0
    return backlog, order, requests, inputs, outputs, remaining, paced, young, spent
