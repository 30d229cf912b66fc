"""Many requests through vLLM's real scheduler, with all that can go wrong, and the time that the
hook adds to a step. Needs vLLM's environment."""

import gc
import itertools
import math
import os
import random
import time
from collections import Counter

import live
import numpy as np
import psutil
from common import arguments
from live import servers

from gpusa.cli.shell import print_table

os.environ.update(servers.VLLM_ENVIRONMENT)
from rig import Rig
from vllm.v1.request import RequestStatus

JUNK = "soon", [1], math.nan, -5, math.inf, 0, 1e308


def soak(folder, count):
    """Aborts, junk SLOs, a new class and tenant each time, and a tiny cache."""
    rig, rng = (
        Rig(folder, slots=24, blocks=64, budget=256, overlap=True, shed=True),
        random.Random(0),
    )
    ends, memory = Counter(), []
    fates = np.zeros(count, np.int8)

    def step():
        rig.step()
        np.add.at(fates, np.array(rig.finished, np.int64), 1)
        ends.update(answered=len(rig.finished) - len(rig.errors), shed=len(rig.errors))
        for record in (rig.finished, rig.errors, rig.started, rig.outputs):
            record.clear()

    for k in range(count):
        slo = rng.choice(JUNK) if k % 20 == 0 else rng.uniform(0, 400)
        fields = {"slo_ttft_ms": slo, "slo_class": f"c{k}", "tenant": f"t{k}", "output_len_hint": 1}
        rig.add(str(k), rng.randint(1, 100), rng.randint(1, 14), fields, forced=False)
        if k % 10 == 0:
            victim = rng.choice(list(rig.scheduler.requests))
            gone = rig.scheduler.finish_requests(victim, RequestStatus.FINISHED_ABORTED)
            fates[int(victim)] += len(gone)
            ends["aborted"] += len(gone)
        while len(rig.scheduler.requests) > 60:
            step()
        if (k + 1) % (count // 5) == 0:
            gc.collect()
            memory.append(f"{psutil.Process().memory_info().rss / 2**20:.1f}")
    while rig.scheduler.has_requests():
        step()
    step()
    outcomes = "no_slo", "met", "missed", "aborted", "shed"
    counted = {name: int(rig.counted("requests_total", outcome=name)) for name in outcomes}
    print(
        f"{(fates == 1).sum():,} of {count:,} ended once: {dict(ends)}; the hook counted {counted}"
    )
    failures = int(rig.counted("fallbacks_total"))
    print(f"failures {failures}; memory after each fifth (MiB): {', '.join(memory)}")
    rig.scheduler.shutdown()


def step_overhead(folder, waiting, slots, slo_ms):
    rigs = [
        Rig(folder, name, slots=slots, blocks=40_000) for name in (None, "gpusa_vllm.Scheduler")
    ]
    randoms = [random.Random(0) for _ in rigs]
    for _, k, _ in itertools.product(range(50), (0, 1), range(20)):
        rig, rng = rigs[k], randoms[k]
        while len(rig.scheduler.waiting) < waiting:
            lengths = rng.randint(20, 1000), rng.randint(5, 400)
            rig.add(None, *lengths, {"slo_ttft_ms": rng.uniform(0, slo_ms)})
        rig.step()
        time.sleep(0.015)  # the model's turn
    print(f"ms with {waiting:,} waiting and {slots} slots")
    print_table(
        ("", "schedule(), median", "p99", "all scheduler work in a step, mean"),
        (
            (name, *(f"{ms:.2f}" for ms in (*np.percentile(r.schedule_ms, (50, 99)), mean)))
            for name, r in zip(("stock", "hook"), rigs, strict=True)
            for mean in [np.mean(r.step_ms)]
        ),
    )


if __name__ == "__main__":
    options = arguments(__doc__, requests=100_000)
    with live.workshop() as (_, folder):
        soak(folder, options.requests)
        step_overhead(folder, 1000, 128, 2e4)
        step_overhead(folder, 10_000, 128, 1e6)
        step_overhead(folder, 10_000, 256, 1e6)
