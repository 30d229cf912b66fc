"""Choosing an instance for each arrival."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gpusa_kernels import engine as col
from gpusa_kernels.cpu.fleets import most_memory
from gpusa_kernels.engine import NEVER, Engine

from gpusa.instance import MAX_INSTANCES as MAX_INSTANCES
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.sequence import SeqState

RULES = "work", "memory", "least-loaded", "round-robin"
# The weights of a request's costs were fitted in simulation, over equal and unequal fleets.
PREFILL_SHARES = 0.5, 0.3  # of an engine's time that prompts get: beside no TPOT, and beside many
MANY_PACED = 8
STREAM_WEIGHT = 0.2  # of a prefill that each stream loses
STRETCH_WEIGHT = 0.25  # of the prefill ahead that a new stream loses, as far as its TPOT allows
LATE_WEIGHT = 0.3  # of a prompt that has missed its SLO, against one that may meet it
BACKLOG_WEIGHT = 1e-3  # of a step for each token to come, which later arrivals will wait behind


class Load(NamedTuple):
    """One instance, as one arrival finds it."""

    requests: int  # waiting or running
    added_ms: float  # to the summed latency: the arrival's own, and its delay to the others
    each_ms: float  # that one more request ahead of it would add to that
    tokens: float  # that the arrival is expected to hold
    kv_tokens: float  # that the instance can hold

    def plus(self, requests: int) -> "Load":
        """With this many more requests like the arrival."""
        added_ms = self.added_ms + requests * self.each_ms
        return self._replace(requests=self.requests + requests, added_ms=added_ms)


def load(dispatcher: Dispatcher, seq: SeqState, kv_tokens: float, now_ms: float) -> Load:
    engine, output = dispatcher.engine, dispatcher.lengths.mean(seq)
    streams, prompts = (table.T for table in dispatcher.tables())
    late = now_ms - prompts[col.ARRIVED] > prompts[[col.SLO_TTFT, col.SLO_E2E]].min(0)
    present = np.hstack((streams, prompts[:, ~late]))[[col.INPUT, col.MEAN, col.SLO_TPOT]]
    inputs, outputs, tpots = present

    # Short prompts go first, so two of them cost each other the prefill of the shorter.
    own = _prefill_ms(engine, seq.input_len, seq.input_len - seq.prefilled)
    theirs = _prefill_ms(engine, prompts[col.INPUT], prompts[col.LEFT])
    share = np.interp((tpots < NEVER).sum(), (0, MANY_PACED), PREFILL_SHARES)
    added_ms = (own + np.minimum(theirs, own) @ np.where(late, LATE_WEIGHT, 1)) / share
    added_ms += STREAM_WEIGHT * own * streams.shape[1]

    held, count = seq.input_len + output / 2, len(inputs) + 1
    each = engine.per_decode + engine.per_context * held
    step_ms = engine.decode_fixed + engine.per_mean_context * held + each
    step_ms += engine.per_decode * len(inputs) + engine.per_context * inputs.sum()
    added_ms += output * (step_ms + each * len(inputs))
    if seq.slo.tpot_ms < NEVER:
        added_ms += STRETCH_WEIGHT * min(theirs.sum(), output * max(seq.slo.tpot_ms - step_ms, 0))
    added_ms += BACKLOG_WEIGHT * engine.decode_fixed * outputs.sum()

    # Past the slots or the KV cache, each request ahead must first run to its end.
    seats = min(engine.slots, kv_tokens * count / (held + (inputs + outputs / 2).sum()))
    turn_ms = (output + outputs.sum()) / count * step_ms / max(seats, 1)
    added_ms += max(count - seats + LATE_WEIGHT * late.sum(), 0) * turn_ms
    each_ms = own / share + 2 * output * each + turn_ms * (count >= seats)
    # A prediction alone must not get a request refused: only its prompt is certain.
    tokens = min(seq.input_len + output, max(kv_tokens, seq.input_len))
    return Load(len(dispatcher), float(added_ms), float(each_ms), tokens, kv_tokens)


def _prefill_ms(engine: Engine, input_len: Any, left: Any) -> Any:
    per_token = engine.per_token + engine.per_mean_chunk + engine.attention * (input_len - left / 2)
    return per_token * left + engine.per_chunk


class Router:
    """`memory` is Algorithm 2 of the paper: the instance with the most memory left gets the
    request, and when it has no room a fresh round starts. `work` takes the instance where its
    work adds least to the summed latency, which allows for unequal speeds."""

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
