"""What a policy is told, and what it answers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.online import lengths

# Columns of a request table. Times are in ms and count from the snapshot, so the past is negative.
ARRIVED, FIRST_TOKEN = 0, 1  # FIRST_TOKEN has a meaning only once GENERATED > 0
INPUT, PREFILLED, GENERATED, SLO_E2E, SLO_TTFT, SLO_TPOT = range(2, 8)
LENGTHS, HINT, CAP, PRIORITY = range(8, 12)
COLUMNS = 12


class Capacity(NamedTuple):
    slots: int
    token_budget: int  # of one step


class Snapshot(NamedTuple):
    running: Array  # [R, COLUMNS]
    waiting: Array  # [N, COLUMNS], in the order now in force
    recent: Array  # [K, COLUMNS] the latest arrivals as they came, oldest first
    quantiles: Array  # of output length; a request's LENGTHS is its row here
    model: LatencyModel
    capacity: Capacity
    free_kv_tokens: float
    history: tuple[float, float]  # (met, summed latency) of the requests that finished lately

    def remaining(self, table: Array) -> Array:
        """[len(table), SAMPLES] equally likely counts of tokens to come."""
        columns = (table[:, column].copy() for column in (LENGTHS, HINT, CAP, GENERATED))
        return lengths.remaining(self.quantiles, *columns)


class Decision(NamedTuple):
    order: Array  # rows of `Snapshot.waiting`, first to be admitted first
    limit: int  # admit only while fewer than this many run
    batch_sizes: Sequence[int] = ()  # for an engine that runs fixed batches


class Policy(Protocol):
    def __call__(self, snapshot: Snapshot, /) -> Decision: ...


def work_ms(
    model: LatencyModel, capacity: Capacity, prefill: Any, inputs: Any, outputs: Any
) -> Any:
    """The engine time that a request takes from the others. Also takes plain numbers.

    That is its prefill, what it adds to each decode step, and its share of those steps' fixed cost.
    """
    alpha, beta, _, delta = model.decode
    shared = delta / min(capacity.slots, 16)
    each = alpha * (inputs + outputs / 2) + beta + shared
    return model.prefill[0] * prefill + model.prefill[1] + outputs * each
