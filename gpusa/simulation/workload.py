"""Requests with arrival times, classes and SLOs, cut from traces."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from gpusa_kernels.engine.prefixes import Prompts

from gpusa import checks
from gpusa.checks import Array
from gpusa.online import Slo
from gpusa.readers.traces import Trace
from gpusa.search import synthetic

# The paper's.
DEMO_SLOS = {"chat": Slo(ttft_ms=10_000, tpot_ms=50), "code": Slo(e2e_ms=30_000)}


class Prefix(NamedTuple):
    """Prompts of one `space` are the same for as long as their `hash_ids` are."""

    space: str = ""
    hash_ids: tuple[str, ...] = ()
    block_tokens: int = 0


class Arrival(NamedTuple):
    at_ms: float
    task_class: str
    input_len: int
    output_len: int
    slo: Slo
    prefix: Prefix = Prefix()
    session: Hashable = None
    delay_ms: float = math.nan  # if a number, it comes this long after its session's last turn ends
    cached_tokens: int = 0  # as a log has it, where there are no `hash_ids`
    hint: float = 0.0  # of its output length, for the scheduler; 0 for none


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
    return trace.take(fits)._replace(skipped=trace.skipped | dropped)


def history(traces: Mapping[str, Trace], skip: int) -> dict[str, Trace]:
    """The rows that `mix` passes over, by class."""
    begin, passed = checks.whole("skip", skip, 0) // len(traces), dict[str, Trace]()
    for name, trace in traces.items():
        names = classes(name, part := trace.take(slice(begin)))
        passed |= {own: part.take(names == own) for own in dict.fromkeys(names)}
    return passed


def classes(name: str, trace: Trace) -> Array:
    """Of each row of the trace of this name."""
    own = np.full(len(trace.at_ms), "", object) if trace.task_class is None else trace.task_class
    return np.where(own == "", name, own)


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
        part = trace.take(slice(begin, begin + counts[name]))
        at = part.at_ms - part.at_ms[:1]
        if rate is not None and len(at):
            pattern = at / at[-1] if at[-1] > 0 else np.arange(len(at)) / len(at)
            at = pattern * 1000 * total / checks.real("rate", rate, 1e-6, 1e9)
        arrivals += _arrivals(name, part._replace(at_ms=at), slos)
    return sorted(arrivals, key=lambda arrival: arrival.at_ms)


def repeat(arrivals: Sequence[Arrival], times: int, rate: float) -> list[Arrival]:
    """The same load again and again, with new prompts and sessions."""
    return [
        arrival._replace(
            at_ms=arrival.at_ms + k * 1000 * len(arrivals) / rate,
            prefix=arrival.prefix._replace(space=f"{k} {arrival.prefix.space}"),
            session=None if arrival.session is None else (k, arrival.session),
        )
        for k in range(times)
        for arrival in arrivals
    ]


def previous_turns(arrivals: Sequence[Arrival]) -> dict[int, int]:
    """For each request that waits for another to end, that one; both by their places."""
    latest: dict[Hashable, int] = {}
    previous = {}
    for number, arrival in enumerate(arrivals):
        if arrival.session in latest and not math.isnan(arrival.delay_ms):
            previous[number] = latest[arrival.session]
        if arrival.session is not None:
            latest[arrival.session] = number
    return previous


def _arrivals(name: str, trace: Trace, by_class: Mapping[str, Slo]) -> list[Arrival]:
    """A row's own class and SLOs win over the trace's."""
    count, usual = len(trace.at_ms), by_class.get(name, Slo())
    names = classes(name, trace).tolist()
    slos, prefixes = [by_class.get(own, usual) for own in names], [Prefix()] * count
    sessions, delays = list[Hashable]([None] * count), [math.nan] * count
    known = ([0] * count if x is None else x.tolist() for x in (trace.cached_tokens, trace.hint))
    if trace.slo_ms is not None and count:
        slos = list(map(Slo._make, np.where(trace.slo_ms < math.inf, trace.slo_ms, slos).tolist()))
    if trace.hash_ids is not None and trace.understood:
        prefixes = [Prefix(name, ids, trace.understood.block_tokens or 0) for ids in trace.hash_ids]
    elif trace.shared_tokens is not None:  # shared prefixes of one length are taken to be one
        lengths = trace.shared_tokens.astype(np.int64).tolist()
        prefixes = [Prefix(name, ("shared",) * bool(length), length) for length in lengths]
    if trace.session is not None and trace.delay_ms is not None:
        sessions = [(name, number) if number >= 0 else None for number in trace.session.tolist()]
        delays = trace.delay_ms.tolist()
    at, inputs, outputs = (column.tolist() for column in trace[:3])
    return list(map(Arrival, at, names, inputs, outputs, slos, prefixes, sessions, delays, *known))


def number_blocks(prefixes: Sequence[Prefix], input_lens: Sequence[int]) -> Prompts:
    """A block is known by its hash and all before it, whether or not the trace's hashes chain."""
    numbers: dict[Hashable, int] = {}
    starts, blocks, tokens = [0], list[int](), list[int]()
    for prefix, left in zip(prefixes, input_lens, strict=True):
        before: str | int = prefix.space
        for name in prefix.hash_ids:
            if (size := min(prefix.block_tokens, left)) > 0:
                before = numbers.setdefault((before, name, size), len(numbers))
                tokens += [size] * (before == len(tokens))
                blocks.append(before)
                left -= size
        starts.append(len(blocks))
    return Prompts(*(np.array(column, np.int64) for column in (starts, blocks, tokens)))
