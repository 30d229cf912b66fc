"""Choosing an instance for each arrival."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpusa_kernels.cpu.fleets import most_memory

from gpusa.instance import MAX_INSTANCES as MAX_INSTANCES
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.sequence import SeqState

RULES = "work", "memory", "least-loaded", "round-robin"


class Load(NamedTuple):
    """One instance, as one arrival finds it."""

    requests: int  # waiting or running
    work_ms: float  # of those, and of the arrival, at this instance's speed
    tokens: float  # that the arrival is expected to hold
    kv_tokens: float  # that the instance can hold

    def plus(self, requests: int) -> "Load":
        """With this many more requests of the mean size."""
        work_ms = self.work_ms * (1 + requests / (self.requests + 1))
        return self._replace(requests=self.requests + requests, work_ms=work_ms)


def load(dispatcher: Dispatcher, seq: SeqState, kv_tokens: float) -> Load:
    requests = len(dispatcher)
    work = dispatcher.work_ms(seq)
    # A prediction alone must not get a request refused: only its prompt is certain.
    tokens = min(seq.input_len + dispatcher.lengths.mean(seq), max(kv_tokens, seq.input_len))
    return Load(requests, work, tokens, kv_tokens)


class Router:
    """`memory` is Algorithm 2 of the paper: the instance with the most memory left gets the
    request, and when it has no room a fresh round starts. `work` takes the instance that would
    be done soonest, which allows for unequal speeds."""

    def __init__(self, rule: str) -> None:
        if rule not in RULES:
            raise ValueError(f"the assignment must be one of {', '.join(RULES)}, not {rule!r}")
        self._rule, self._turn = rule, -1
        self._given = np.zeros(MAX_INSTANCES)
        if rule == "memory":
            most_memory(np.zeros(0), self._given, self._given)  # compiled before any request

    def choose(self, loads: Sequence[Load | None]) -> int:
        """The index of the instance. None stands for one that is down; one must be up."""
        up = {k: load for k, load in enumerate(loads) if load is not None}
        able = {k: load for k, load in up.items() if load.tokens <= load.kv_tokens}
        if not able:
            tokens, most = (
                max(getattr(x, name) for x in up.values()) for name in ("tokens", "kv_tokens")
            )
            raise ValueError(
                f"a request of {tokens:.0f} tokens is too large for every instance; "
                f"the largest holds {most:.0f}"
            )
        # Ties go to the next in turn, and so does everything under round-robin.
        turns = sorted(able, key=lambda k: (k <= self._turn, k))
        if self._rule == "memory":
            capacity = np.array(
                [able[k].kv_tokens if k in able else -1.0 for k in range(len(loads))]
            )
            self._turn = int(
                most_memory(np.array([float(able[turns[0]].tokens)]), capacity, self._given)[0]
            )
        elif self._rule == "round-robin":
            self._turn = turns[0]
        else:
            self._turn = min(turns, key=lambda k: able[k][self._rule == "work"])
        return self._turn
