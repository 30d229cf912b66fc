"""What the step rule and the simulator's loop cost."""

import runpy
from dataclasses import replace
from statistics import median
from types import SimpleNamespace

import numpy as np
import scenarios
from common import arguments, timed

import gpusa
from gpusa.cli.shell import print_table
from gpusa.online import Capacity, Dispatcher, Lengths, Options, SeqState, Slo, Step, Timing
from gpusa.simulation.run import simulate


def step_rule(running=256, waiting=1000):
    """Free slots, a full cache and several tenants, so that the rule looks at every prompt."""
    options, rng = Options(), np.random.default_rng(0)
    timing = Timing(gpusa.LatencyModel.preset("llama-3.1-8b-h100"))
    dispatcher = Dispatcher(options, Capacity(2 * running, 8192), Lengths(options), timing)
    slo = Slo(ttft_ms=60_000, tpot_ms=50)
    lengths = rng.integers(50, 2000, running + waiting).tolist()
    seqs = [SeqState(None, 0.0, n, slo, tenant=str(n % 4)) for n in lengths]
    for seq in seqs:
        dispatcher.add(seq)
    for seq in seqs[:running]:
        seq.resident, seq.generated, seq.prefilled = True, 9, seq.input_len + 9
    dispatcher.update(seqs[:running], 0.0)
    dispatcher.set_free_kv_tokens(10)
    step_ms = Step(0, 0, running, sum(seq.prefilled for seq in seqs)).ms(timing.model)
    for name, call in {
        "a decision": lambda: dispatcher.decide(1.0),
        "taking in the running requests' progress": lambda: dispatcher.update(seqs[:running], 1.0),
    }.items():
        ms = median(timed(call)[1] for _ in range(1000))
        print(
            f"{name}, with {running} running and {waiting:,} waiting: {ms:.3f} ms, "
            f"or {ms / step_ms:.1%} of a core at the {step_ms:.1f} ms of such a step"
        )


def loops(data):
    """In turn with the referee's C, on the same 1,500 requests, each with its workload built."""
    referee, rows = SimpleNamespace(**runpy.run_path(data / "checks/online.py")), []
    for name, rate in (("bursts", 4), ("chat", 9), ("memory", 3), ("paper", 2.5)):
        s, ratios = scenarios.read(data)[name], []
        arrivals, history = s.load(rate, s.skips[0], 1500)
        setup = replace(s.setup(), history=history)
        given = {"max_len": s.max_len, "slos": dict(map(_terms, s.slos))}
        load, ends = referee.workload(given, rate, s.skips[0]), np.empty((2, len(arrivals)))
        for number, policy in enumerate(("fcfs", "sjf", "qoserve")):
            limits = s.slots, s.budget, s.kv_tokens, number, 128 * (policy == "qoserve")
            table = np.array([*s.model.prefill, *s.model.decode, *limits], float)
            pointers = [a.ctypes.data_as(referee.ctypes.c_void_p) for a in (load, table, *ends)]
            pairs = [
                timed(simulate, arrivals, policy, setup)[1]
                / timed(referee.library().run, len(arrivals), *pointers)[1]
                for _ in range(9)
            ]
            ratios.append(f"{median(pairs):.1f}")
        rows.append((name, *ratios))
    print("The simulator's time over that of rivals.c")
    print_table(("scenario", "fcfs", "sjf", "qoserve"), rows)


def _terms(pair):
    kind, slo = pair
    return kind, dict(zip(("e2e", "ttft", "tpot"), slo, strict=True))


if __name__ == "__main__":
    data = arguments(__doc__, "data").data
    step_rule()
    loops(data)
