"""Requests with arrival times, classes and SLOs, cut from traces."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpusa import checks, synthetic
from gpusa.online import Slo
from gpusa.readers.traces import Trace

# The paper's.
DEMO_SLOS = {"chat": Slo(ttft_ms=10_000, tpot_ms=50), "code": Slo(e2e_ms=30_000)}


class Arrival(NamedTuple):
    at_ms: float
    task_class: str
    input_len: int
    output_len: int
    slo: Slo


def demo_traces(count: int, seed: int = 0) -> dict[str, Trace]:
    """Generated chat and code traffic, 4 requests a second in all; the code comes in bursts."""
    rng, traces = np.random.default_rng(seed), {}
    for kind, shape in (("chat", 1.0), ("code", 0.1)):
        gaps = rng.gamma(shape, 500 / shape, count)
        traces[kind] = Trace(gaps.cumsum(), *synthetic.lengths(kind, count, rng), {})
    return traces


def within(trace: Trace, max_len: int | None) -> Trace:
    """Without the requests whose input and output together are longer than `max_len`."""
    if max_len is None:
        return trace
    fits = trace.input_len + trace.output_len <= checks.whole("max_len", max_len, 1)
    dropped = {} if fits.all() else {f"longer than {max_len} tokens": int((~fits).sum())}
    at, inputs, outputs = (column[fits] for column in trace[:3])
    return Trace(at, inputs, outputs, trace.skipped | dropped)


def history(traces: Mapping[str, Trace], skip: int) -> dict[str, Trace]:
    """The rows that `mix` passes over."""
    begin = checks.whole("skip", skip, 0) // len(traces)
    return {
        name: Trace(trace.at_ms[:begin], trace.input_len[:begin], trace.output_len[:begin], {})
        for name, trace in traces.items()
    }


def mix(
    traces: Mapping[str, Trace],
    slos: Mapping[str, Slo],
    requests: int | None = None,
    rate: float | None = None,
    skip: int = 0,
) -> list[Arrival]:
    """Merge `requests` requests, an equal share from each trace as far as it has them.

    `skip` passes over that many first, shared in the same way. `rate` stretches each trace's own
    pattern so that together they bring that many requests a second.
    """
    begin = checks.whole("skip", skip, 0) // len(traces)
    left = {name: max(len(trace.at_ms) - begin, 0) for name, trace in traces.items()}
    wanted = sum(left.values()) if requests is None else checks.whole("requests", requests, 1)
    counts: dict[str, int] = {}
    for name in sorted(left, key=left.__getitem__):
        counts[name] = min(left[name], (wanted - sum(counts.values())) // (len(left) - len(counts)))
    if not (total := sum(counts.values())):
        raise ValueError("no request is left in the traces")

    arrivals = []
    for name, trace in traces.items():
        at, inputs, outputs = (column[begin : begin + counts[name]] for column in trace[:3])
        at = at - at[:1]
        if rate is not None and len(at):
            pattern = at / at[-1] if at[-1] > 0 else np.arange(len(at)) / len(at)
            at = pattern * 1000 * total / checks.real("rate", rate, 1e-6, 1e9)
        rows = zip(at.tolist(), inputs.tolist(), outputs.tolist(), strict=True)
        arrivals += [Arrival(t, name, i, o, slos.get(name, Slo())) for t, i, o in rows]
    return sorted(arrivals, key=lambda arrival: arrival.at_ms)
