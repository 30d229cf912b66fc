"""One workload under one policy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpusa import checks, latency
from gpusa.annealer import Annealer
from gpusa.online import assignment
from gpusa.online.annealing import DEFAULT_STEPS, Annealing
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity, Decision, Policy, Snapshot
from gpusa.online.ticket import Ticket
from gpusa.online.timing import Timing, for_steps
from gpusa.simulation import engines, policies
from gpusa.simulation.report import Outcome, summarise
from gpusa.simulation.workload import Arrival

POLICIES = "fcfs", "sjf", "edf", "qoserve", "scorpio", "classic", "anneal"


@dataclass(frozen=True)
class Setup:
    options: Options = field(default_factory=Options)  # what the scheduler is told
    true_model: str | None = None  # how the engine really behaves, if not as `options.model`
    engine: str = "continuous"
    slots: int = 128
    token_budget: int = 2048
    kv_tokens: float = math.inf
    instances: int = 1
    assign: str | None = None  # by default round-robin, and predicted work for `anneal`
    length_error: float | None = None  # if set, policies get true lengths off by up to this share
    qoserve_alpha_ms: float = policies.QOSERVE_ALPHA_MS

    def __post_init__(self) -> None:
        checks.whole("max_num_seqs", self.slots, 1, 1024 if self.engine == "batched" else 10**6)
        checks.whole("max_num_batched_tokens", self.token_budget, self.slots)
        checks.real("kv_tokens", self.kv_tokens, 2)
        checks.whole("instances", self.instances, 1, assignment.MAX_INSTANCES)
        checks.real("length_error", self.length_error or 0, 0, 1)
        checks.real("qoserve_alpha", self.qoserve_alpha_ms, 0, 1e9)


def simulate(
    arrivals: Sequence[Arrival],
    policy: str | Policy,
    setup: Setup,
    advance: Callable[[], object] = lambda: None,
) -> dict[str, Any]:
    """The report of the run. `advance` is called at each arrival.

    A policy given as a function, like `anneal`, has the dispatcher's own rules working for it.
    """
    if (largest := max(a.input_len + a.output_len for a in arrivals)) > setup.kv_tokens:
        raise ValueError(
            f"a request of {largest} tokens is too large for every instance, "
            f"each holding {setup.kv_tokens:g}; lower --max-len or raise --kv-tokens"
        )
    lengths, rng = Lengths(setup.options), np.random.default_rng(setup.options.seed)
    fleet = [_engine(policy, setup, lengths) for _ in range(setup.instances)]
    rule = setup.assign or ("work" if policy == "anneal" else "round-robin")
    router = assignment.Router(rule)

    tickets = []
    for at_ms, name, inputs, outputs, slo in arrivals:
        for engine in fleet:
            engine.run_until(at_ms)
        ticket = Ticket(engines.Request(outputs), at_ms, inputs, slo, lengths.register(name))
        if setup.length_error is None:
            ticket.hint = lengths.ask_predictor(ticket)
        else:
            ticket.hint = outputs * (1 + setup.length_error * rng.uniform(-1, 1))
        loads = [
            assignment.load(e.dispatcher, ticket, e.kv_tokens) for e in fleet if len(fleet) > 1
        ]
        fleet[router.choose(loads) if loads else 0].dispatcher.add(ticket)
        tickets.append(ticket)
        advance()
    for engine in fleet:
        engine.run_until(math.inf)

    ends = [ticket.request.finished_ms for ticket in tickets]
    outcomes = [
        Outcome(arrival.task_class, end - ticket.arrived_ms, ticket.met(end), not math.isnan(end))
        for arrival, ticket, end in zip(arrivals, tickets, ends, strict=True)
    ]
    planning = [ms for engine in fleet for ms in engine.planning_ms]
    return summarise(outcomes) | {
        "plans": len(planning),
        "mean_planning_ms": float(np.mean(planning or [0])),
        # The first plans load compiled code, which distorts the mean of a short run.
        "median_planning_ms": float(np.median(planning or [0])),
    }


def _engine(name: str | Policy, setup: Setup, lengths: Lengths) -> engines.Engine:
    options, batched = setup.options, setup.engine == "batched"
    timing = Timing(latency.resolve(options.model), options.learn_latency)
    guarded = not batched and (name == "anneal" or callable(name))
    dispatcher = Dispatcher(
        options, Capacity(setup.slots, setup.token_budget), lengths, timing, guarded
    )
    if callable(name):
        policy = name
    elif name == "anneal":
        policy = _next_batch(setup, dispatcher) if batched else Annealing(options).warm_up()
    elif name == "qoserve":
        policy = policies.qoserve(setup.qoserve_alpha_ms)
    else:
        policy = getattr(policies, name)
    truth = for_steps(latency.resolve(setup.true_model or options.model))
    kind = engines.Batched if batched else engines.Continuous
    return kind(truth, setup.kv_tokens, dispatcher, policy, name == "classic")


def _next_batch(setup: Setup, dispatcher: Dispatcher) -> Policy:
    """`anneal` on the batched engine: plan all the waiting requests, and run the first batch."""
    options = setup.options
    names = "seed", "device", "backend", "attainment_weight", "settings"
    keywords = {name: getattr(options, name) for name in names}
    annealer = Annealer(dispatcher.timing.model, setup.slots, **keywords)
    steps = (
        5 * DEFAULT_STEPS if options.steps is None and options.budget_ms is None else options.steps
    )

    def policy(snapshot: Snapshot) -> Decision:
        queue = policies.as_queue(snapshot, [id(ticket) for ticket in dispatcher.order])
        plan = annealer.schedule(queue, budget_ms=options.budget_ms, steps=steps)
        return Decision(plan.order.cpu().numpy(), setup.slots, plan.batch_sizes.tolist())

    return policy
