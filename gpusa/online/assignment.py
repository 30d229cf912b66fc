"""Choosing an instance for each arrival."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpusa_kernels.batches.fleets import most_memory
from gpusa_kernels.engine.census import Census, census
from gpusa_kernels.engine.costs import TERMS, Engine, features

from gpusa.instance import MAX_INSTANCES as MAX_INSTANCES
from gpusa.latency import LatencyModel
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.sequence import SeqState
from gpusa.online.timing import Step, coefficients

RULES = "work", "memory", "least-loaded", "round-robin"


class Weights(NamedTuple):
    """Of a request's costs. They were fitted in simulation, over equal and unequal fleets."""

    prefill: float  # its own
    order: float  # what it and the other prompts cost each other, if the shorter go first
    backlog: float  # what it loses to the prefill ahead
    stalled: float  # its prefill, for each request that it holds up and each SLO at risk
    paced: float  # the same, by the logarithm of the number that have a TPOT
    crowd: float  # what it adds to the others' steps
    company: float  # off each of its steps, since streams do best together


# A quiet fleet goes by the latency that a request adds, and a busy one keeps long prompts further
# from streams. It turns busy over this range of requests an instance.
QUIET, BUSY = Weights(1, 0, 1, 1, 0, 1, 0), Weights(4, 4, 0.55, 0, 5, 0.2, 0.13)
BUSY_REQUESTS = 6, 10
# A stall counts as so many more for a request at the end of its end-to-end SLO, and for one with a
# TPOT that has made too few tokens to absorb it.
E2E_RISK, TPOT_RISK = 3, 1.5
COMPANY_TOKENS = 200
# Streams that run together leave another instance free for the prompts to come. In a quiet fleet
# that is worth this much of the time that went to prefill, over so many arrivals an instance.
SPARED, RECENT = 0.7, 4
# One stream with a TPOT keeps an engine's steps as short as many do, which takes a share of its
# time from prefill. In a busy fleet the first pays that share of so many steps, and others less.
PACING_STEPS, MOST_PACING, FEW_PACED = 500, 0.5, 4
# An engine free of them serves only requests with no TPOT, so the charge is whole once those bring
# this share of the tokens, in a memory that fades so at each arrival.
UNPACED_SHARE, FADING = 0.3, 0.999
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
    busy_ms: float = 0.0  # that it adds beside `added_ms` in a busy fleet
    pacing_ms: float = 0.0  # and for its TPOT there
    prefill_ms: float = 0.0  # its own
    company_ms: float = 0.0  # of its decoding, by how much the streams here have left

    def plus(self, requests: int) -> "Load":
        """With this many more requests like the arrival."""
        added_ms = self.added_ms + requests * self.each_ms
        return self._replace(requests=self.requests + requests, added_ms=added_ms)

    def counted(self) -> "Load":
        """With its count for its cost, which is fairer while an instance's speed is unknown."""
        return Load(self.requests, self.requests, self.each_ms, self.tokens, self.kv_tokens)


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
    left = seq.input_len - seq.prefilled
    per_token = engine.per_token + engine.per_mean_chunk
    own = (per_token + engine.attention * (seq.input_len - left / 2)) * left + engine.per_chunk
    here = Census(*census(dispatcher.table, engine, float(own), float(now_ms)))
    count, inputs, outputs, paced = here.requests + 1, here.inputs, here.outputs, here.paced

    # A learned model may split a step's fixed cost anyhow between these two terms.
    held = seq.input_len + output / 2
    fixed = engine.decode_fixed + engine.per_mean_context * USUAL_CONTEXT
    each = engine.per_decode + engine.per_context * held
    step_ms = fixed + each + engine.per_decode * (count - 1) + engine.per_context * inputs
    slots = min(engine.slots, kv_tokens * count / (held + inputs + outputs / 2))
    room = max(1 - count / max(slots, 1), 0)
    company, lasting = (math.log1p(x / COMPANY_TOKENS) * room for x in (outputs, here.remaining))
    pacing = min(fixed / max(seq.slo.tpot_ms, 1e-3), MOST_PACING) / (1 + paced / FEW_PACED)
    at_risk = E2E_RISK * here.spent + TPOT_RISK * here.young
    costs = Weights(
        *(own, here.order_ms, min(here.backlog_ms, output * fixed)),
        *(own * (count - 1 + at_risk), own * math.log1p(paced)),
        *(output * each * (count - 1), -output * fixed * company),
    )

    # Past the slots or the KV cache, each request ahead must first run to its end.
    turn_ms = (output + outputs) / count * step_ms / max(slots, 1)
    rest_ms = output * step_ms + max(count - slots, 0) * turn_ms
    quiet_ms, busy_ms = (rest_ms + sum(map(operator.mul, one, costs)) for one in (QUIET, BUSY))
    each_ms = BUSY.prefill * own + output * each + turn_ms * (count >= slots)
    token_ms = step_ms + BUSY.crowd * each * (count - 1) - BUSY.company * fixed * company
    # A prediction alone must not get a request refused: only its prompt is certain.
    tokens = min(seq.input_len + output, max(kv_tokens, seq.input_len))
    more = output, token_ms, busy_ms - quiet_ms, PACING_STEPS * fixed * pacing
    spared = own, output * fixed * lasting
    return Load(len(dispatcher), quiet_ms, each_ms, tokens, kv_tokens, *more, *spared)


def pooled(models: Sequence[LatencyModel | None]) -> list[LatencyModel | None]:
    """For each, the mean of those that are like it. Equal engines learn models that differ by more
    than their loads do, and would be told apart by chance."""
    known = [model for model in models if model]
    table = np.array([coefficients(model) for model in known]).reshape(-1, TERMS)
    times = table @ np.array([features(step) for step in PROBES]).T
    alike = ((times[:, None] <= ALIKE * times) & (times <= ALIKE * times[:, None])).all(2)
    means = iter((alike @ table / alike.sum(1, keepdims=True)).tolist())
    rows = (model and next(means) for model in models)
    return [LatencyModel(row[:4], row[4:8], row[8]) if row else None for row in rows]


class Router:
    """`memory` is Algorithm 2 of the paper: the instance with the most memory left gets the
    request, and when it has no room a fresh round starts. `work` takes the instance where its
    work adds least to the summed latency, which allows for unequal speeds."""

    def __init__(self, rule: str) -> None:
        if rule not in RULES:
            raise ValueError(f"the assignment must be one of {', '.join(RULES)}, not {rule!r}")
        self._rule, self._turn = rule, -1
        self._given = np.zeros(MAX_INSTANCES)
        self._tokens = self._unpaced_tokens = 0.0
        self._prefill_ms = self._span_ms = 0.0  # of the recent arrivals
        self._last_ms: float | None = None
        if rule == "memory":
            most_memory(np.zeros(0), self._given, self._given)  # compiled before any request

    def choose(self, loads: Sequence[Load | None], now_ms: float = 0.0) -> int:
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
        else:
            busy = np.interp(sum(x.requests for x in up.values()) / len(up), BUSY_REQUESTS, (0, 1))
            self._turn = turns[self._cheapest([able[k] for k in turns], float(busy), now_ms)]
        return self._turn

    def _prefill_share(self, loads: list[Load], now_ms: float) -> float:
        """Of each instance's time, lately. This arrival counts."""
        count, passed = len(loads), 0.0 if self._last_ms is None else now_ms - self._last_ms
        fading, self._last_ms = 1 - 1 / (RECENT * count), now_ms
        self._prefill_ms = fading * self._prefill_ms + sum(x.prefill_ms for x in loads) / count
        self._span_ms = fading * self._span_ms + passed
        return min(self._prefill_ms / count / self._span_ms, 1.0) if self._span_ms > 0 else 0.0

    def _cheapest(self, loads: list[Load], busy: float, now_ms: float) -> int:
        spared = (1 - busy) * SPARED * self._prefill_share(loads, now_ms)
        tokens, paced = loads[0].tokens, loads[0].pacing_ms > 0
        self._tokens = FADING * self._tokens + tokens
        self._unpaced_tokens = FADING * self._unpaced_tokens + tokens * (not paced)
        unpaced = min(self._unpaced_tokens / (UNPACED_SHARE * max(self._tokens, 1)), 1)
        # Each predicts the output from its own past, but it will be the same on any.
        output = sum(x.output for x in loads) / len(loads)
        costs = [
            x.added_ms
            + (output - x.output) * x.token_ms
            + busy * (x.busy_ms + unpaced * x.pacing_ms)
            - spared * x.company_ms
            for x in loads
        ]
        return costs.index(min(costs))
