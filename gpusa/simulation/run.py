"""One workload under one policy."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TextIO

import numpy as np
from gpusa_kernels.engine import events, loop, rivals
from gpusa_kernels.engine.loop import Traffic
from gpusa_kernels.engine.rivals import POLICIES, Rival
from gpusa_kernels.engine.table import NEVER

from gpusa import baselines, checks, latency
from gpusa.annealer import Annealer
from gpusa.checks import Array
from gpusa.instance import Instance
from gpusa.latency import LatencyModel
from gpusa.online import (
    SLO_FIELDS,
    Capacity,
    Dispatcher,
    Lengths,
    Options,
    SeqState,
    Timing,
    assignment,
    for_steps,
)
from gpusa.online.replanning import Replanner, follow
from gpusa.plan import Plan
from gpusa.queue import Queue
from gpusa.readers.traces import Trace
from gpusa.simulation import workload
from gpusa.simulation.arrivals import feed
from gpusa.simulation.batched import Batched, order_by
from gpusa.simulation.continuous import Continuous
from gpusa.simulation.report import Outcomes, summarise
from gpusa.simulation.workload import Arrival

BATCHED_STEPS = 10_000  # the effort of `anneal` on the batched engine, for each plan


@dataclass(frozen=True)
class Setup:
    options: Options = field(default_factory=Options)  # what the scheduler is told
    true_model: str | None = None  # how the engine really behaves, if not as `options.model`
    engine: str = "continuous"
    slots: int = 128
    token_budget: int = 2048
    kv_tokens: float = math.inf
    instances: int = 1
    assign: str = "work"
    length_error: float | None = None  # if set, policies get true lengths off by up to this share
    qoserve_alpha_ms: float = rivals.QOSERVE_ALPHA_MS
    qoserve_chunk: int | None = None  # its least chunk; by default, from the latency model
    admit_only: bool = False  # `anneal` may only admit, as in the gateway
    prefix_cache: bool = True
    speculation: tuple[float, float] | None = None  # (drafts, accepted), in place of the model's
    history: Mapping[str, Trace] = field(default_factory=dict)  # to learn lengths from, by class

    def __post_init__(self) -> None:
        checks.whole("max_num_seqs", self.slots, 1, 1024 if self.engine == "batched" else 10**6)
        checks.whole("max_num_batched_tokens", self.token_budget, self.slots)
        checks.real("kv_tokens", self.kv_tokens, 2)
        checks.whole("instances", self.instances, 1, assignment.MAX_INSTANCES)
        checks.real("length_error", self.length_error or 0, 0, 1)
        checks.real("qoserve_alpha", self.qoserve_alpha_ms, 0, 1e9)
        if self.qoserve_chunk is not None:
            checks.whole("qoserve_chunk", self.qoserve_chunk, 1, checks.MAX_TOKENS)

    def models(self) -> tuple[LatencyModel, LatencyModel]:
        """(What the scheduler is told, how the engine really behaves). Both have the engine's
        speculation, which a scheduler learns within a few steps."""
        told, true = map(
            latency.resolve, (self.options.model, self.true_model or self.options.model)
        )
        drafts, accepted = self.speculation or (true.drafts, true.accepted)
        if self.engine == "continuous" and 1 + drafts > self.token_budget / self.slots:
            raise ValueError(
                f"max_num_batched_tokens must hold {1 + drafts:g} tokens for each of "
                f"max_num_seqs: a request's own, and its drafts"
            )
        told, true = (replace(model, drafts=drafts, accepted=accepted) for model in (told, true))
        return told, true


def simulate(
    arrivals: Sequence[Arrival],
    policy: str,
    setup: Setup,
    finished: Callable[[int], object] = lambda count: None,
    steps_out: TextIO | None = None,
) -> dict[str, Any]:
    """The report of the run. `finished` is told as requests finish, and `steps_out` gets a line
    for each step."""
    return simulate_each(arrivals, policy, setup, finished, steps_out)[0]


def simulate_each(
    arrivals: Sequence[Arrival],
    policy: str,
    setup: Setup,
    finished: Callable[[int], object] = lambda count: None,
    steps_out: TextIO | None = None,
) -> tuple[dict[str, Any], Array, Array]:
    """(The report, when each request came, whether it was met)."""
    traffic, fleet = _play(arrivals, policy, setup, setup.models(), finished, steps_out)
    planning, met = [ms for engine in fleet for ms in engine.planning_ms], _met(traffic)
    totals = np.concatenate([engine.dispatcher.table.totals for engine in fleet])
    cached, prompts = totals["cached_tokens"].sum(), totals["prompt_tokens"].sum()
    report = _report(arrivals, traffic, met) | {
        "cache_hit_rate": float(cached / max(prompts, 1)),
        "evictions": int(totals["evictions"].sum()),
        "plans": len(planning),
        "mean_planning_ms": float(np.mean(planning or [0])),
        # The first plans load compiled code, which distorts the mean of a short run.
        "median_planning_ms": float(np.median(planning or [0])),
    }
    return report, traffic.requests["arrived_ms"], met


def latencies(arrivals: Sequence[Arrival], model: LatencyModel, setup: Setup) -> Array:
    """[2, N]: each request's TTFT and end-to-end time under FCFS."""
    traffic, _ = _play(arrivals, "fcfs", setup, (model, model), lambda count: None, None)
    times = np.stack((traffic.results["first_token_ms"], traffic.results["ended_ms"]))
    return times - traffic.requests["arrived_ms"]


def _play(
    arrivals: Sequence[Arrival],
    policy: str,
    setup: Setup,
    models: tuple[LatencyModel, LatencyModel],
    finished: Callable[[int], object],
    steps_out: TextIO | None,
) -> tuple[Traffic, list[Batched | Continuous]]:
    if (largest := max(a.input_len + a.output_len for a in arrivals)) > setup.kv_tokens:
        raise ValueError(
            f"a request of {largest} tokens is too large for every instance, "
            f"each holding {setup.kv_tokens:g}; lower --max-len or raise --kv-tokens"
        )
    lengths = Lengths(setup.options)
    for name, trace in setup.history.items():
        rows = lengths.row(lengths.register(name), trace.input_len)
        lengths.observe(rows.tolist(), trace.output_len.tolist())
    lengths.refresh()
    traffic = _traffic(arrivals, setup, lengths)
    fleet = [
        _engine(policy, setup, models, lengths, traffic, finished, steps_out)
        for _ in range(setup.instances)
    ]
    router = assignment.Router(setup.assign if len(fleet) > 1 else "round-robin")

    def choose(number: int) -> int:
        _, name, inputs, _, slo, *_ = arrivals[number]
        at_ms = traffic.requests["arrived_ms"][number]  # a later turn's is known only now
        hint = traffic.requests["hint"][number] or None
        seq, loads = SeqState(None, at_ms, inputs, slo, lengths.register(name), hint=hint), []
        for engine in fleet:
            seq.prefilled = min(engine.cached(number), inputs - 1)
            load = assignment.load(engine.dispatcher, seq, setup.kv_tokens, at_ms)
            loads.append(load.plus(engine.unseen))
        return router.choose(loads, at_ms)

    if len(fleet) == 1 and not workload.previous_turns(arrivals):
        fleet[0].assign(range(len(arrivals)))
    else:
        feed(arrivals, traffic, fleet, choose)
    for engine in fleet:
        engine.run_until(NEVER**2)
    return traffic, fleet


def _traffic(arrivals: Sequence[Arrival], setup: Setup, lengths: Lengths) -> Traffic:
    at_ms, names, inputs, outputs, slos, *_ = zip(*arrivals, strict=True)
    count, prompts, classes = len(arrivals), np.array(inputs), np.array(names)
    true_lengths, rows = np.array(outputs, np.float64), np.zeros(count)
    hints = np.array([arrival.hint for arrival in arrivals], np.float64)
    for name in dict.fromkeys(names):
        rows[classes == name] = lengths.row(lengths.register(name), prompts[classes == name])
    if setup.length_error is not None:
        errors = np.random.default_rng(setup.options.seed).uniform(-1, 1, count)
        hints = true_lengths * (1 + setup.length_error * errors)
    elif setup.options.length_predictor:
        for k, (at, name, prompt, _, slo, *_) in enumerate(arrivals):
            seq = SeqState(None, at, prompt, slo, lengths.register(name))
            hints[k] = hints[k] or lengths.ask_predictor(seq) or 0
    requests = events.describe(
        count,
        arrived_ms=at_ms,
        input_len=prompts.clip(1),
        prefill_left=prompts.clip(1),
        cached_tokens=[a.cached_tokens * setup.prefix_cache for a in arrivals],
        length_row=rows,
        hint=hints,
        max_tokens=NEVER,
        **dict(zip(SLO_FIELDS, np.array(slos).T, strict=True)),
    )
    results = np.zeros(count, loop.RESULT)
    results["ended_ms"] = math.nan
    none = workload.Prefix()
    blocks = workload.number_blocks(
        [a.prefix if setup.prefix_cache else none for a in arrivals], inputs
    )
    return Traffic(requests, true_lengths, results, blocks)


def _met(traffic: Traffic) -> Array:
    first, end, _, shed = (traffic.results[name] for name in loop.RESULT.names or ())
    arrived, e2e, ttft, tpot = (traffic.requests[name] for name in ("arrived_ms", *SLO_FIELDS))
    met = ~shed & (end - arrived <= e2e) & (first - arrived <= ttft)
    return met & (end - first <= tpot * (traffic.outputs - 1))


def _report(arrivals: Sequence[Arrival], traffic: Traffic, met: Array) -> dict[str, Any]:
    first, end, gaps, shed = (traffic.results[name] for name in loop.RESULT.names or ())
    arrived = traffic.requests["arrived_ms"]
    classes, waits = np.array([a.task_class for a in arrivals]), np.maximum(first - arrived, gaps)
    return summarise(Outcomes(classes, end - arrived, waits, met, ~shed & ~np.isnan(end))) | {
        "mean_ttft_ms": float((first - arrived).mean()),
        "longest_gap_ms": float(gaps.max()),
        "seconds": float(end.max() - arrived.min()) / 1000,
    }


def _engine(
    policy: str,
    setup: Setup,
    models: tuple[LatencyModel, LatencyModel],
    lengths: Lengths,
    traffic: Traffic,
    finished: Callable[[int], object],
    steps_out: TextIO | None,
) -> Batched | Continuous:
    """`models` are what the scheduler is told, and how the engine really behaves."""
    options, kind = setup.options, POLICIES.index(policy)
    timing = Timing(models[0], options.learn_latency and models[0] != models[1])
    admit_only = setup.admit_only and kind == rivals.ANNEAL
    capacity = Capacity(setup.slots, setup.token_budget, admit_only, setup.kv_tokens)
    dispatcher = Dispatcher(options, capacity, lengths, timing)
    least = setup.qoserve_chunk or rivals.least_chunk(dispatcher.engine)
    rival = Rival(kind, float(setup.qoserve_alpha_ms), float(least), float(options.max_wait_ms))
    truth = for_steps(models[1])

    def classic(queue: Queue) -> Plan:
        """The paper's annealer, taking the slots as its batch size."""
        return baselines.classic(queue, timing.model, min(setup.slots, 1024))

    if setup.engine == "batched":
        planner = _batch_planner(setup, timing) if kind == rivals.ANNEAL else classic
        planned = kind in (rivals.ANNEAL, rivals.CLASSIC)
        return Batched(dispatcher, rival, planner if planned else None, traffic, truth, finished)
    replanner = Replanner(options)

    def anneal(now_ms: float) -> None:
        if snapshot := replanner.snapshot(dispatcher, now_ms):
            order = replanner.plan(snapshot, engine.prefixes(snapshot.requests))
            follow(dispatcher, snapshot, order)

    plan = anneal if kind == rivals.ANNEAL else partial(order_by, dispatcher, classic)
    engine = Continuous(dispatcher, rival, plan, traffic, truth, finished, steps_out)
    return engine


def _batch_planner(setup: Setup, timing: Timing) -> Callable[[Queue], Plan]:
    options = setup.options
    names = "seed", "device", "backend", "attainment_weight", "settings"
    annealer = Annealer(
        timing.model,
        setup.slots,
        instances=[Instance(kv_tokens=setup.kv_tokens)],
        **{name: getattr(options, name) for name in names},
    )
    steps = BATCHED_STEPS if options.steps is None and options.budget_ms is None else options.steps
    return partial(annealer.schedule, budget_ms=options.budget_ms, steps=steps)
