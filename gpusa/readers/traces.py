"""Request traces in the formats that are published, or in any table."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpusa import checks
from gpusa.checks import Array
from gpusa.prefixes import block_size
from gpusa.readers import formats, slos
from gpusa.readers.files import read_table
from gpusa.readers.table import Table, is_blank
from gpusa.readers.times import DATES, UNITS_MS, named_unit

MAX_ROWS, MAX_BYTES, MAX_LENGTH = 2_000_000, 512 << 20, 10**7
SPARE_ROWS = 20_000  # are read beyond those needed, since logs are seldom quite in order
IGNORE = "ignore"  # beside the roles: columns to leave aside, joined by "+"
_NO_ERROR = re.compile(r"0([.,]0*)?|false|no|ok|nan|success|\[\]|\{\}")


class Understood(NamedTuple):
    """How a file was read."""

    format: str
    columns: dict[str, str]
    time_unit: str | None  # None if there are no times, or only their pattern counts
    block_tokens: int | None = None  # of each of `hash_ids`
    whole: bool = True  # or else the file has later requests, which were not read


class Trace(NamedTuple):
    at_ms: Array  # rising; a turn that follows another has that one's
    input_len: Array
    output_len: Array
    skipped: dict[str, int]  # rows left out, by reason
    understood: Understood | None = None
    slo_ms: Array | None = None  # [N, 3], infinite where a row has none
    hash_ids: Array | None = None  # a tuple for each row
    session: Array | None = None  # numbered; -1 for none
    delay_ms: Array | None = None  # from the end of the session's last turn; NaN if timed itself
    task_class: Array | None = None  # "" where a row names none
    cached_tokens: Array | None = None  # of the prompt, as the server found them
    shared_tokens: Array | None = None  # of those, which another request held in memory
    hint: Array | None = None  # of the output length, as the scheduler had it; 0 for none
    began_ms: float = 0.0  # on the file's own clock

    def take(self, rows: Any) -> "Trace":
        return Trace._make(part[rows] if isinstance(part, np.ndarray) else part for part in self)


class TraceFile:
    """A file that is read in two steps, since what flags mean for it can depend on other files."""

    def __init__(
        self, path: str | os.PathLike[str], columns: Mapping[str, str], rows: int | None = None
    ) -> None:
        """Only the first `rows` are read."""
        names = [*formats.KNOWN, *slos.COLUMNS, *(n for r, n in columns.items() if r != IGNORE)]
        self.table = read_table(path, names, MAX_ROWS, MAX_BYTES, rows)

    def lay_out(self, columns: Mapping[str, str]) -> None:
        """Find the columns, and drop the rows that are no request."""
        table, given = self.table, dict(columns)
        if not table.columns:
            raise ValueError(f"{table.path}: the file is empty")
        self._ignored = given.pop(IGNORE, "").split("+")
        self.layout = formats.find_layout(table, given)
        names = self.layout.columns
        inputs, outputs = (np.array(table.numbers(names[r], "count")) for r in ("input", "output"))
        failed = (inputs == 0) | (outputs == 0)
        for name in {table.find("errors"), table.find("error")} - {None}:
            failed |= np.array(list(map(_is_error, table.cells(str(name)))), np.bool_)
        failed |= self._is("status", "failure", "failed", "error")
        self.skipped: dict[str, int] = {}
        self.lengths = np.stack((inputs, outputs))
        self._drop("failed (an error, or no tokens)", failed)
        if self.layout.name == "LiteLLM" or table.find("completionStartTime"):
            self._drop("answered from the proxy's own cache", self._is("cache_hit", "true", "1"))
        self._drop("with an empty cell", np.isnan(self.lengths).any(0))
        cells = table.cells(names.get("time", "?"))
        timed = np.array([not (is_blank(c) or str(c).strip().lower() == "nan") for c in cells])
        self._timed = "time" in names and timed.any()
        if self._timed:
            self._drop("with an empty cell", ~timed & (self._earlier_turns(timed) < 0))
        for role, values in zip(("input", "output"), self.lengths, strict=True):
            table.check(names[role], values, MAX_LENGTH, integral=True)
        self.times = formats.arrival_times(table, self.layout) if self._timed else None

    def arrivals(self, unit: str | None, rescaled: bool) -> tuple[Array, str | None]:
        """(milliseconds on the file's clock, their unit). A later turn may have NaN.

        If the times are to be `rescaled`, the file need show neither their unit nor any at all.
        """
        path, times = self.table.path, self.times
        if times is None:
            if not rescaled:
                raise self.table.missing(
                    "of arrival times", "; name it with --columns time=A, or give a --rate"
                )
            at = np.random.default_rng(0).exponential(1000, len(self.table.rows)).cumsum()
            return np.where(self._earlier_turns(np.ones(len(at), np.bool_)) < 0, at, np.nan), None
        unit = DATES if times.unit == DATES else unit or times.unit
        span = np.nanmax(times.values) - np.nanmin(times.values)
        if not (unit or rescaled) and span:
            raise ValueError(
                f"{path}: column {self.layout.columns['time']}: the time unit is ambiguous (the "
                f"trace spans {span:g}); give --time-unit s or --time-unit ms"
            )
        return times.ms(unit or "ms"), unit

    def trace(self, unit: str | None, rescaled: bool = False, with_slos: bool = True) -> Trace:
        table, columns = self.table, self.layout.columns
        at, unit = self.arrivals(unit, rescaled)
        session = delay = None
        if (following := np.isnan(at)).any():
            first = self._earlier_turns(~following)
            at = np.where(following, at[first], at)
            session, delay = self._sessions(), np.where(following, self._delays(), np.nan)
        hash_ids, block_tokens = _hash_ids(table, self.lengths[0])
        used = {role: columns[role] for role in formats.ROLES if role in columns}
        understood = Understood(self.layout.name, used, unit, block_tokens, table.whole)
        inputs, outputs = self.lengths.astype(np.int64)
        more = self._slos() if with_slos else None, hash_ids, session, delay
        classes = table.texts("slo_class") if table.find("slo_class") else None
        counts = map(self._counts, ("cached_tokens", "shared_tokens", "output_len_hint"))
        known: Any = *more, classes, *counts, at.min()
        trace = Trace(at - at.min(), inputs, outputs, self.skipped, understood, *known)
        return trace.take(self.in_order(at))

    def in_order(self, at: Array) -> Array:
        """The rows by their times. If the file goes on, its unread rows may be as early as the
        last ones read, so only what is earlier than those counts."""
        order = at.argsort(kind="stable")
        return order if self.table.whole else order[at[order] <= at[3 * len(at) // 4 :].min()]

    def _is(self, name: str, *texts: str) -> Array:
        return np.array([text.casefold() in texts for text in self.table.texts(name)], np.bool_)

    def _counts(self, name: str) -> Array | None:
        if not (found := self.table.find(name)):
            return None
        self.table.check(found, counts := np.array(self.table.numbers(found, "count", 0)), 1e9)
        return counts

    def _drop(self, reason: str, rows: Array) -> None:
        if count := int(rows.sum()):
            self.skipped[reason] = self.skipped.get(reason, 0) + count
            self.table.rows = [r for r, gone in zip(self.table.rows, rows, strict=True) if not gone]
            self.lengths = self.lengths[:, ~rows]
        if not self.table.rows:
            causes = "".join(f"; {count:,} {cause}" for cause, count in self.skipped.items())
            raise ValueError(f"{self.table.path}: the trace has no usable row{causes}")

    def _sessions(self) -> Array:
        numbers: dict[str, int] = {}
        cells = self.table.cells("session_id")
        return np.array(
            [-1 if is_blank(c) else numbers.setdefault(str(c).strip(), len(numbers)) for c in cells]
        )

    def _earlier_turns(self, among: Array) -> Array:
        """For each row, the last row before it in its session that is `among` these, or -1."""
        latest, earlier = dict[int, int](), np.full(len(among), -1)
        for row, session in enumerate(self._sessions().tolist()):
            earlier[row] = latest.get(session, -1)
            if session >= 0 and among[row] and (self._timed or session not in latest):
                latest[session] = row
        return earlier

    def _delays(self) -> Array:
        name = self.table.find("delay", "delay_ms", "delay_s") or "delay"
        delays = np.array(self.table.numbers(name, "limit", 0)) * UNITS_MS[named_unit(name) or "ms"]
        self.table.check(name, delays, checks.MAX_MS)
        return delays

    def _slos(self) -> Array | None:
        used = [*self.layout.columns.values(), *self._ignored]
        if not (given := slos.read_slos(self.table, used, f"give --columns {IGNORE}=NAME")):
            return None
        for name, values in given.items():
            self.table.check(name, values, np.inf)
        none = np.full(len(self.table.rows), np.inf)
        return np.stack([given.get(name, none) for name in slos.COLUMNS], 1)


def rows_to_try(needed: int | None) -> Iterator[int | None]:
    """How much of a file to read, until it has given the `needed` requests. None is all of it."""
    rows = MAX_ROWS if needed is None else 2 * needed + SPARE_ROWS
    while rows < MAX_ROWS:
        yield rows
        rows *= 8
    yield None


def has_enough(trace: Trace, needed: int | None) -> bool:
    return not trace.understood or trace.understood.whole or len(trace.at_ms) >= (needed or 0)


def merged(traces: Sequence[Trace]) -> tuple[Trace, Array]:
    """(The requests of several files on one clock, with the columns that all have; their order)."""
    began, first = min(trace.began_ms for trace in traces), traces[0]
    parts = [trace._replace(at_ms=trace.at_ms + (trace.began_ms - began)) for trace in traces]
    joined: dict[str, Any] = {}
    for name, *columns in zip(Trace._fields, *parts, strict=True):
        if any(arrays := [isinstance(column, np.ndarray) for column in columns]):
            joined[name] = np.concatenate(columns) if all(arrays) else None
    order = joined["at_ms"].argsort(kind="stable")
    return first._replace(**joined, began_ms=began).take(order), order


def read_trace(
    path: str | os.PathLike[str],
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    rescaled: bool = False,
) -> Trace:
    """`columns` names the column for any of the roles, and `unit` is that of a numeric time."""
    file = TraceFile(path, columns or {})
    file.lay_out(columns or {})
    return file.trace(unit, rescaled)


def read_traces(
    paths: Mapping[str, str],
    columns: Mapping[str | None, Mapping[str, str]],
    units: Mapping[str | None, str],
    rescaled: bool,
    rows: int | None = None,
) -> dict[str, Trace]:
    """Several, with columns and units by name. What is given under None is for the files that it
    suits; if it suits none, it is forced on all."""
    shared = columns.get(None, {})
    files = {name: TraceFile(path, columns.get(name, shared), rows) for name, path in paths.items()}
    found = {
        name: {role for role, column in shared.items() if file.table.find(column)}
        for name, file in files.items()
        if name not in columns
    }
    suited = any(roles >= shared.keys() - {IGNORE} for roles in found.values())
    for name, file in files.items():
        # Many formats have a timestamp, so that alone does not make a file one of those meant.
        other = suited and name in found and not found[name] & {"input", "output"}
        own = {role: shared[role] for role in found[name]} if other else shared
        file.lay_out(columns.get(name, own))
    shown = {name: f.times.unit for name, f in files.items() if f.times and name not in units}
    suited = any(unit in (None, units.get(None)) for unit in shown.values())
    return {
        name: file.trace(
            units.get(name) or (suited and shown.get(name)) or units.get(None), rescaled
        )
        for name, file in files.items()
    }


def _is_error(cell: Any) -> bool:
    return not (is_blank(cell) or _NO_ERROR.fullmatch(str(cell).strip().casefold()))


def _hash_ids(table: Table, input_len: Array) -> tuple[Array | None, int | None]:
    """(each row's, the tokens in a block). A file does not say the second, but its counts do."""
    rows = np.fromiter(table.lists("hash_ids"), object, len(table.rows))
    counts = np.array(list(map(len, rows)))
    return (rows, block_size(counts, input_len)[0]) if counts.any() else (None, None)
