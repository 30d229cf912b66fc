"""Send a workload to a server on time, whatever the server's pace."""

import asyncio
import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpusa.client.endpoint import Endpoint, words
from gpusa.online import SLO_FIELDS
from gpusa.simulation.report import Outcomes, summarise
from gpusa.simulation.workload import Arrival, previous_turns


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
    previous, salt = previous_turns(arrivals), uuid.uuid4().hex  # no run finds another's cached

    async def send(endpoint: Endpoint, number: int) -> tuple[str, float, float, bool, bool]:
        arrival = arrivals[number]
        if number in previous:
            await tasks[previous[number]]
            await asyncio.sleep(arrival.delay_ms / 1000)
        fields = extra(arrival) | {"prompt": _prompt(arrival, salt)}
        timed = await endpoint.complete(arrival.input_len, arrival.output_len, **fields)
        if timed.error:
            errors[timed.error[:80]] += 1
        advance()
        met = not timed.error and arrival.slo.holds(timed.ttft_ms, timed.e2e_ms, timed.output_len)
        wait_ms = np.diff(timed.events_ms).max(initial=timed.ttft_ms)
        return arrival.task_class, timed.e2e_ms, wait_ms, met, not timed.error

    tasks: list[asyncio.Task[tuple[str, float, float, bool, bool]]] = []
    began, lag = time.monotonic(), 0.0
    for number, arrival in enumerate(arrivals):
        due = began + arrival.at_ms / 1000
        await asyncio.sleep(due - time.monotonic())
        lag = max(lag, time.monotonic() - due)
        tasks.append(asyncio.create_task(send(endpoints[number % len(endpoints)], number)))
    report = summarise(Outcomes(*zip(*await asyncio.gather(*tasks), strict=True)))
    return report | {
        "errors": dict(errors.most_common(10)),
        "seconds": time.monotonic() - began,
        "most_late_ms": 1000 * lag,
    }


def _prompt(arrival: Arrival, salt: str) -> str:
    """Prompts begin with the same words as far as their hashes are the same."""
    space, hash_ids, size = arrival.prefix
    blocks = [words(size, f"{salt} {space} {name}") for name in hash_ids]
    known = [word for block in blocks for word in block][: arrival.input_len]
    return " ".join(known + words(arrival.input_len - len(known)))
