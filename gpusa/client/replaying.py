"""Send a workload to a server on time, whatever the server's pace."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from gpusa.client.endpoint import Endpoint
from gpusa.online.terms import SLO_FIELDS
from gpusa.simulation.report import Outcomes, summarise
from gpusa.simulation.workload import Arrival


def slo_fields(arrival: Arrival) -> dict[str, Any]:
    slos = {name: ms for name, ms in zip(SLO_FIELDS, arrival.slo, strict=True) if ms < math.inf}
    return {"vllm_xargs": {"slo_class": arrival.task_class, **slos}}


async def replay(
    endpoints: Sequence[Endpoint],
    arrivals: Sequence[Arrival],
    extra: Callable[[Arrival], dict[str, Any]] = slo_fields,
    advance: Callable[[], object] = lambda: None,
) -> dict[str, Any]:
    """The simulator's report, with failures by cause. Requests go to the endpoints in turn."""
    errors: Counter[str] = Counter()

    async def send(endpoint: Endpoint, arrival: Arrival) -> tuple[str, float, bool, bool]:
        timed = await endpoint.complete(arrival.input_len, arrival.output_len, **extra(arrival))
        if timed.error:
            errors[timed.error[:80]] += 1
        advance()
        met = not timed.error and arrival.slo.holds(timed.ttft_ms, timed.e2e_ms, timed.output_len)
        return arrival.task_class, timed.e2e_ms, met, not timed.error

    began, tasks, lag = time.monotonic(), [], 0.0
    for number, arrival in enumerate(arrivals):
        due = began + arrival.at_ms / 1000
        await asyncio.sleep(due - time.monotonic())
        lag = max(lag, time.monotonic() - due)
        tasks.append(asyncio.create_task(send(endpoints[number % len(endpoints)], arrival)))
    report = summarise(Outcomes(*zip(*await asyncio.gather(*tasks), strict=True)))
    return report | {
        "errors": dict(errors.most_common(10)),
        "seconds": time.monotonic() - began,
        "most_late_ms": 1000 * lag,
    }
