"""What the search is told, and what it answers."""

from typing import NamedTuple, Protocol

from gpusa_kernels.engine import Engine

from gpusa.checks import Array


class Capacity(NamedTuple):
    slots: int
    token_budget: int  # of one step
    admit_only: bool = False  # the caller can only admit, and the engine chunks its own way


class Snapshot(NamedTuple):
    """Tables have the columns of `books`. Times count from now, so the past is negative."""

    streams: Array
    prompts: Array  # in the order now in force
    recent: Array  # the latest arrivals as they came, oldest first
    quantiles: Array  # of output length
    engine: Engine
    history: tuple[float, float]  # (met, summed latency) of the requests that finished lately


class Plan(NamedTuple):
    """The engine follows it at every step until the next. Prompts that `order` leaves out, and
    later arrivals, go where the rule puts them."""

    point: Array  # the rule's parameters, as `parameters` has them
    order: Array  # rows of `Snapshot.prompts`, the first to be served first
    relegated: Array  # [len(order)] bool
    rest_ms: float = 0.0  # until the next plan may start


class Policy(Protocol):
    def __call__(self, snapshot: Snapshot, /) -> Plan: ...
