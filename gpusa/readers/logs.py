"""Logs of finished requests: traces that also say when the first and the last token came."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpusa.checks import Array
from gpusa.readers.table import Kind, Table, plain
from gpusa.readers.times import DATES, UNITS_MS, named_unit, read_times
from gpusa.readers.traces import Trace, TraceFile

LIMITS = "max_num_seqs", "max_num_batched_tokens", "kv_tokens"
_ENGINE = "engine", "data_parallel_rank", "dp_rank", "engine_index", "instance_id", "api_base"


class Log(NamedTuple):
    trace: Trace
    ttft_ms: Array  # NaN where the log does not say
    e2e_ms: Array
    about: Mapping[str, Array] = {}  # text for each request: its engine, and the mode and LIMITS

    def take(self, rows: Any) -> "Log":
        about = {name: column[rows] for name, column in self.about.items()}
        return Log(self.trace.take(rows), self.ttft_ms[rows], self.e2e_ms[rows], about)


def read_log(
    path: str | os.PathLike[str],
    columns: Mapping[str, str],
    unit: str | None = None,
    rows: int | None = None,
) -> Log:
    """`unit` is that of every time whose column does not name its own."""
    file = TraceFile(path, columns, rows)
    file.lay_out(columns)
    table, names = file.table, file.layout.columns
    if file.times is None or np.isnan(file.times.values).any():
        raise table.missing("of arrival times", "; name it with --columns time=A")
    # vLLM's own metrics of a request count its TTFT from when it left the queue.
    queued, generating = table.find("queue_time_ms"), table.find("generation_time_ms")
    queued = queued if names.get("ttft") == table.find("time_to_first_token_ms") else None
    if queued and generating and "last" not in names:
        names.setdefault("e2e", generating)
    if not names.keys() & {"last", "e2e"}:
        raise table.missing(
            "of the last token's time", "; name it with --columns first=A,last=B or ttft=A,e2e=B"
        )
    at, clock = file.arrivals(file.times.unit or unit, rescaled=False)
    fixed = file.layout.format and file.layout.format.unit

    def after_arrival(moment: str, duration: str) -> Array:
        if not (name := names.get(moment) or names.get(duration)):
            return np.full(len(at), math.nan)
        if moment in names:
            times = read_times(table, name)
            return times.ms(_unit(table, name, times.unit or unit or clock)) - at
        kind: Kind = "limit" if named_unit(name) == "ms" else "clock"
        values = _sums(table, name) if plain(name) == "itls" else table.numbers(name, kind)
        return np.array(values) * UNITS_MS[_unit(table, name, named_unit(name) or unit or fixed)]

    ttft, e2e = after_arrival("first", "ttft"), after_arrival("last", "e2e")
    if queued:
        ttft += table.numbers(queued, "limit", 0)
    if plain(names.get("e2e", "")) in ("itls", plain(generating or "itls")):
        e2e += ttft
    if plain(names.get("first", "")) == "completionstarttime":  # its end, if it was not streamed
        ttft[(ttft == e2e) & (file.lengths[1] > 1)] = math.nan
    last = names.get("last") or names["e2e"]
    if (wrong := (ttft < 0) | (e2e < 0) | (e2e < ttft - 1) | (e2e > 1e9)).any():
        cause = "arrival, first token and last token are out of order, or on different clocks"
        raise table.error(table.rows[wrong.argmax()][0], last, cause)
    if np.isnan(e2e).all():
        raise ValueError(f"{path}: column {last} is empty")
    trace, order = file.trace(clock, with_slos=False), file.in_order(at)
    understood = trace.understood and trace.understood._replace(columns=names)
    about = {name: table.texts(name)[order] for name in ("mode", *LIMITS)}
    about["engine"] = table.texts(table.find(*_ENGINE) or "engine")[order]
    return Log(trace._replace(understood=understood), ttft[order], e2e[order], about)


def _unit(table: Table, name: str, unit: str | None) -> str:
    if unit is None or (unit == DATES and read_times(table, name).unit != DATES):
        raise ValueError(
            f"{table.path}: column {name}: the time unit is ambiguous; "
            "give --time-unit s or --time-unit ms"
        )
    return unit


def _sums(table: Table, name: str) -> list[float]:
    """Of the gaps between tokens, which is all that older results of `vllm bench serve` have."""

    def total(line: int, gaps: Any) -> float:
        try:
            return math.nan if gaps is None else math.fsum(gaps)
        except (OverflowError, TypeError, ValueError):
            raise table.error(line, name, "this is not a list of numbers") from None

    return [total(line, cells.get(plain(name))) for line, cells in table.rows]
