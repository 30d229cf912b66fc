"""The policies that `anneal` is compared with. All see the same snapshot and predictions."""

from collections.abc import Callable

import numpy as np
from gpusa_kernels.problem import FOREVER

from gpusa import baselines
from gpusa.checks import Array
from gpusa.online import snapshot as col
from gpusa.online.snapshot import Decision, Snapshot
from gpusa.queue import Queue

QOSERVE_ALPHA_MS = 8.0


def fcfs(snapshot: Snapshot) -> Decision:
    return _by(snapshot, snapshot.waiting[:, col.ARRIVED])


def sjf(snapshot: Snapshot) -> Decision:
    """Shortest predicted run, alone on the engine, first."""
    prefill, decode = _times(snapshot, 1)
    return _by(snapshot, prefill + decode)


def edf(snapshot: Snapshot) -> Decision:
    """llm-d's order: arrival plus the TTFT SLO, and requests with none last."""
    table = snapshot.waiting
    return _by(snapshot, table[:, col.ARRIVED], table[:, col.ARRIVED] + table[:, col.SLO_TTFT])


def qoserve(alpha_ms: float) -> Callable[[Snapshot], Decision]:
    """Hopeless last, then deadline plus alpha for each prompt token left."""

    def policy(snapshot: Snapshot) -> Decision:
        table = snapshot.waiting
        deadline = table[:, col.ARRIVED] + table[:, col.SLO_E2E : col.SLO_TTFT + 1].min(1)
        key = deadline + alpha_ms * (table[:, col.INPUT] - table[:, col.PREFILLED])
        return _by(snapshot, key, _slack(snapshot)[0] < 0)

    return policy


def scorpio(snapshot: Snapshot) -> Decision:
    """Least slack first. Those whom the prefills ahead would make late go last, not rejected."""
    slack, prefill = _slack(snapshot)
    late, wait = np.ones(len(slack), np.bool_), 0.0
    hopeful = np.flatnonzero(slack >= 0)
    for row in hopeful[slack[hopeful].argsort(kind="stable")].tolist():
        if wait <= slack[row]:
            late[row], wait = False, wait + prefill[row]
    return _by(snapshot, slack, late)


def classic(snapshot: Snapshot) -> Decision:
    """The paper's annealer, taking the slots as its batch size."""
    slots = snapshot.capacity.slots
    plan = baselines.classic(as_queue(snapshot), snapshot.model, min(slots, 1024))
    return Decision(plan.order.numpy(), slots, plan.batch_sizes.tolist())


def as_queue(snapshot: Snapshot, ids: list[int] | None = None) -> Queue:
    """The waiting requests at their mean predicted lengths."""
    table = snapshot.waiting
    e2e, ttft, tpot = table[:, col.SLO_E2E : col.SLO_TPOT + 1].T
    return Queue(
        table[:, col.INPUT],
        snapshot.remaining(table).mean(1).round(),
        slo_e2e_ms=e2e,
        slo_ttft_ms=ttft,
        slo_tpot_ms=tpot,
        waited_ms=np.maximum(-table[:, col.ARRIVED], 0),
        ids=ids,
    )


def _by(snapshot: Snapshot, *keys: Array) -> Decision:
    """Sort by the last key, then by the one before."""
    return Decision(np.lexsort(keys), snapshot.capacity.slots)


def _times(snapshot: Snapshot, batch_size: int) -> tuple[Array, Array]:
    inputs, model = snapshot.waiting[:, col.INPUT], snapshot.model
    outputs = snapshot.remaining(snapshot.waiting).mean(1)
    return model.prefill_ms(1, inputs), model.decode_ms(batch_size, inputs, outputs)


def _slack(snapshot: Snapshot) -> tuple[Array, Array]:
    """How long each request can still wait and be on time, and its prefill time."""
    table, (prefill, decode) = snapshot.waiting, _times(snapshot, len(snapshot.running) + 1)
    allowed = np.minimum(table[:, col.SLO_TTFT], table[:, col.SLO_E2E] - decode)
    return np.minimum(table[:, col.ARRIVED] + allowed - prefill, FOREVER), prefill
