"""Which column of a trace or a log is which."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpusa.readers.table import Table, plain
from gpusa.readers.times import Times, read_times

ROLES = "time", "input", "output"
LOG_ROLES = "first", "last", "ttft", "e2e"  # two moments, or two durations from the arrival
LOG_MARK, LOG_VERSION = "gpusa_request_log", 1  # a field of each line of our own request log
REQUEST_LOG = "gpusa request log"


class Format(NamedTuple):
    name: str
    columns: tuple[str, str, str]  # for the ROLES
    unit: str | None = None  # of a numeric time, where the format fixes it


_MOONCAKE = Format("Mooncake, aiperf or guidellm", ("timestamp", "input_length", "output_length"))
_FORMATS = (
    Format("Azure", ("TIMESTAMP", "ContextTokens", "GeneratedTokens")),
    _MOONCAKE,
    Format("BurstGPT", ("Timestamp", "Request tokens", "Response tokens"), "s"),
    Format("vllm bench serve", ("start_times", "input_lens", "output_lens"), "s"),
    Format("Vidur", ("arrived_at", "num_prefill_tokens", "num_decode_tokens"), "s"),
    Format("LLMServingSim log", ("queued_ts", "input_toks", "output_toks"), "s"),
    Format("LLMServingSim", ("arrival_time_ns", "input_toks", "output_toks"), "ns"),
    Format("guidellm report", ("request_start_time", "prompt_tokens", "output_tokens"), "s"),
    Format("OpenAI", ("created", "prompt_tokens", "completion_tokens"), "s"),
    Format("OpenAI", ("created_at", "input_tokens", "output_tokens"), "s"),
    Format("LiteLLM", ("startTime", "prompt_tokens", "completion_tokens")),
)
_OTHERS = {
    "time": tuple(form.columns[0] for form in _FORMATS),
    "input": (*(form.columns[1] for form in _FORMATS), "input_len", "prompt_len"),
    "output": (*(form.columns[2] for form in _FORMATS), "output_len"),
    "first": ("first_token_ts", "first_token_iteration", "first_token_time", "completionStartTime"),
    "last": ("last_token_ts", "last_token_iteration", "last_token_time", "endTime"),
    "ttft": ("ttfts", "time_to_first_token_ms", "ttft_ms", "ttft_s", "ttft"),
    "e2e": ("latencies", "itls", "request_latency", "e2e_ms", "e2e_s", "latency_ms", "e2e"),
}
_ARRIVAL = re.compile(
    r"(request)?(time|timestamp|datetime|ts|arrival|arrived|start|sent)(time|at|ts)?"
    r"([mun]?s|sec|seconds)?"
)
KNOWN = {name for role in ROLES for name in _OTHERS[role]}


class Layout(NamedTuple):
    format: Format | None
    columns: dict[str, str]  # by role, as the file spells them
    name: str


def find_layout(table: Table, given: Mapping[str, str]) -> Layout:
    """`given` names the column for any role; the others are found by their usual names."""
    columns = {}
    for role, name in given.items():
        if not (found := table.find(name)):
            raise table.missing(name, "; it is named in --columns")
        columns[role] = found
    known = max(_FORMATS, key=lambda form: [bool(table.find(n)) for n in form.columns[::-1]])
    for role, name in zip(ROLES, known.columns, strict=True):
        if found := columns.get(role) or table.find(name) or table.find(*_OTHERS[role]):
            columns[role] = found
        elif role != "time":
            advice = "; name them with --columns time=A,input=B,output=C"
            if not columns.keys() & {"input", "output"} and not table.find(*_OTHERS["output"]):
                raise ValueError(
                    f"{table.path}: the format is not known; its columns are {table.names}{advice}"
                )
            raise table.missing(name if table.find(known.columns[0]) else f"of {role}s", advice)
    if "time" not in columns and (key := next(filter(_ARRIVAL.fullmatch, table.columns), None)):
        columns["time"] = table.columns[key]
    for pair in (("first", "ttft"), ("last", "e2e")):
        for role in pair:
            if not columns.keys() & pair and (found := table.find(*_OTHERS[role])):
                columns[role] = found
    pairs = zip(ROLES, known.columns, strict=True)
    fits = all(columns.get(role) == table.find(name) for role, name in pairs)
    name = _own_format(table) or table.format or (known.name if fits else "table")
    return Layout(known if fits else None, columns, name)


def _own_format(table: Table) -> str | None:
    if not table.find(LOG_MARK):
        return None
    for (line, _), version in zip(table.rows, table.numbers(LOG_MARK, "count"), strict=True):
        if version > LOG_VERSION:
            cause = f"version {version:g} is not known to this release, which reads {LOG_VERSION}"
            raise table.error(line, LOG_MARK, cause)
    return REQUEST_LOG


def arrival_times(table: Table, layout: Layout) -> Times:
    times = read_times(table, layout.columns["time"])
    if times.unit or not layout.format or np.isnan(times.values).all():
        return times
    if layout.format is not _MOONCAKE:
        return times._replace(unit=layout.format.unit)
    # Mooncake has whole milliseconds and block hashes, and aiperf's sessions have milliseconds.
    # guidellm has fractional seconds and neither. At a pace that suits either unit, we ask.
    values = times.values[~np.isnan(times.values)]
    whole, gap = bool((values == values.round()).all()), np.ptp(values) / len(values)
    if plain("delay") in table.columns:
        return times._replace(unit="ms")
    if plain("hash_ids") in table.columns and whole:
        return times._replace(unit=None if 0 < gap < 5 else "ms")
    return times._replace(unit="s" if not whole and gap < 5 else None)
