"""Choosing an instance for each arrival."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gpusa_kernels import engine as col
from gpusa_kernels.cpu.fleets import most_memory
from gpusa_kernels.cpu.online.timing import TERMS
from gpusa_kernels.engine import NEVER, Engine

from gpusa.instance import MAX_INSTANCES as MAX_INSTANCES
from gpusa.latency import LatencyModel
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.sequence import SeqState
from gpusa.online.timing import Step, coefficients

RULES = "work", "memory", "least-loaded", "round-robin"
# The weights of a request's costs were fitted in simulation, over equal and unequal fleets.
PREFILL_SHARE = 0.17  # of an engine's time that a prompt and those before it get
PACED_WEIGHT = 7.5  # of a prefill, for the streams that it slows, by the logarithm of their number
LATE_WEIGHT = 0.1  # of a prompt that has missed its SLO, against one that may meet it
BACKLOG_WEIGHT = 0.55  # of what a new stream loses to the prefill ahead
CROWD_WEIGHT = 0.06  # of what it adds to the others' steps
# Streams do best together, so a token costs a step less, by this weight, in company.
COMPANY_WEIGHT, COMPANY_TOKENS = 0.16, 200
# One stream with a TPOT keeps an engine's steps as short as many do, which takes a share of its time
# from prefill. So the first is charged that share of so many steps, and later ones less and less.
PACING_STEPS, MOST_PACING, FEW_PACED = 500, 0.5, 4
USUAL_CONTEXT = 1024
ALIKE = 1.15  # engines whose steps differ by less than this factor are taken to be equal
PROBES = Step(0, 0, 4, 4096), Step(1, 2048, 4, 4096, 2048**2 / 2)


class Load(NamedTuple):
    """One instance, as one arrival finds it."""

    requests: int  # waiting or running
    added_ms: float  # to the summed latency: the arrival's own, and its delay to the others
    each_ms: float  # that one more request ahead of it would add to that
    tokens: float  # that the arrival is expected to hold
    kv_tokens: float  # that the instance can hold
    output: float = 0.0  # that this instance predicts for the arrival
    token_ms: float = 0.0  # that each token of that adds

    def plus(self, requests: int) -> "Load":
        """With this many more requests like the arrival."""
        added_ms = self.added_ms + requests * self.each_ms
        return self._replace(requests=self.requests + requests, added_ms=added_ms)


def load(
    dispatcher: Dispatcher,
    seq: SeqState,
    kv_tokens: float,
    now_ms: float,
    model: LatencyModel | None = None,
) -> Load:
    """With `model`, the instance is taken to follow that and not its own."""
    engine, output = dispatcher.engine, dispatcher.lengths.mean(seq)
    if model:
        engine = Engine(*coefficients(model), *engine[TERMS:])
    streams, prompts = (table.T for table in dispatcher.tables())
    late = now_ms - prompts[col.ARRIVED] > prompts[[col.SLO_TTFT, col.SLO_E2E]].min(0)
    present = np.hstack((streams, prompts[:, ~late]))[[col.INPUT, col.MEAN, col.SLO_TPOT]]
    inputs, outputs = present[:2].sum(1).tolist()
    count, paced = present.shape[1] + 1, int((present[2] < NEVER).sum())

    # Short prompts go first, so two of them cost each other the prefill of the shorter.
    own = _prefill_ms(engine, seq.input_len, seq.input_len - seq.prefilled)
    theirs = _prefill_ms(engine, prompts[col.INPUT], prompts[col.LEFT])
    added_ms = (own + np.minimum(theirs, own) @ np.where(late, LATE_WEIGHT, 1)) / PREFILL_SHARE
    added_ms += PACED_WEIGHT * own * math.log1p(paced)

    # A learned model may split a step's fixed cost anyhow between these two terms.
    held = seq.input_len + output / 2
    fixed = engine.decode_fixed + engine.per_mean_context * USUAL_CONTEXT
    each = engine.per_decode + engine.per_context * held
    step_ms = fixed + each + engine.per_decode * (count - 1) + engine.per_context * inputs
    seats = min(engine.slots, kv_tokens * count / (held + inputs + outputs / 2))
    company = math.log1p(outputs / COMPANY_TOKENS) * max(1 - count / max(seats, 1), 0)
    token_ms = step_ms + CROWD_WEIGHT * each * (count - 1) - COMPANY_WEIGHT * company * fixed
    added_ms += output * token_ms + BACKLOG_WEIGHT * min(theirs.sum(), output * fixed)
    pacing = min(fixed / max(seq.slo.tpot_ms, 1e-3), MOST_PACING)
    added_ms += PACING_STEPS * fixed * pacing / (1 + paced / FEW_PACED)

    # Past the slots or the KV cache, each request ahead must first run to its end.
    turn_ms = (output + outputs) / count * step_ms / max(seats, 1)
    added_ms += max(count - seats, 0) * turn_ms
    each_ms = own / PREFILL_SHARE + output * each + turn_ms * (count >= seats)
    # A prediction alone must not get a request refused: only its prompt is certain.
    tokens = min(seq.input_len + output, max(kv_tokens, seq.input_len))
    costs = float(added_ms), float(each_ms)
    return Load(len(dispatcher), *costs, tokens, kv_tokens, output, float(token_ms))


def pooled(models: Sequence[LatencyModel | None]) -> list[LatencyModel | None]:
    """For each, the mean of those that are like it. Equal engines learn models that differ by more
    than their loads do, and would be told apart by chance."""
    known = [model for model in models if model]
    table = np.array([coefficients(model) for model in known]).reshape(-1, TERMS)
    times = table @ np.array([step.features() for step in PROBES]).T
    alike = ((times[:, None] <= ALIKE * times) & (times <= ALIKE * times[:, None])).all(2)
    means = iter((alike @ table / alike.sum(1, keepdims=True)).tolist())
    rows = (model and next(means) for model in models)
    return [LatencyModel(row[:4], row[4:8], row[8]) if row else None for row in rows]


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
        elif self._rule == "least-loaded":
            self._turn = min(turns, key=lambda k: able[k].requests)
        else:  # each predicts the output from its own past, but it will be the same on any
            output = sum(load.output for load in able.values()) / len(able)
            costs = {k: x.added_ms + (output - x.output) * x.token_ms for k, x in able.items()}
            self._turn = min(turns, key=costs.__getitem__)
        return self._turn
