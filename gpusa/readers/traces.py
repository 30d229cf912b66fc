"""Request traces in the formats that are published, or in any table."""

import os
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from gpusa import checks
from gpusa.checks import Array, RowError
from gpusa.readers.table import Table, is_blank, plain, read_table

MAX_ROWS, MAX_BYTES = 2_000_000, 512 << 20
UNITS_MS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
ROLES = "time", "input", "output"

# Columns for the ROLES, and the unit of a numeric time where the format fixes it.
_FORMATS = (
    (("TIMESTAMP", "ContextTokens", "GeneratedTokens"), None),  # Azure
    (("timestamp", "input_length", "output_length"), None),  # Mooncake and guidellm
    (("Timestamp", "Request tokens", "Response tokens"), "s"),  # BurstGPT
    (("start_times", "input_lens", "output_lens"), "s"),  # vllm bench serve --save-detailed
)


class Trace(NamedTuple):
    at_ms: Array  # rising
    input_len: Array
    output_len: Array
    skipped: dict[str, int]  # rows left out, by reason


def read_trace(
    path: str | os.PathLike[str],
    columns: Mapping[str, str] | None = None,
    unit: str | None = None,
    rescaled: bool = False,
) -> Trace:
    """`columns` names the column for each of the ROLES, and `unit` is that of a numeric time.

    If the times are to be `rescaled`, their unit does not matter and need not be known.
    """
    formats = [(tuple(columns[role] for role in ROLES), None)] if columns else []
    formats += _FORMATS  # type: ignore[arg-type]
    table = read_table(path, [name for names, _ in formats for name in names], MAX_ROWS, MAX_BYTES)
    names, fixed = max(formats, key=lambda f: sum(plain(name) in table.columns for name in f[0]))
    try:
        table.require(*names)
    except ValueError as error:
        raise ValueError(f"{error}; name them with --columns time=A,input=B,output=C") from None

    inputs, outputs = (np.array(table.numbers(name, whole=True)) for name in names[1:])
    errors = [not is_blank(cells.get("errors")) for _, cells in table.rows]
    untimed = [is_blank(cells.get(plain(names[0]))) for _, cells in table.rows]
    reasons = {
        "with an empty cell": np.isnan(inputs + outputs) | np.array(untimed, np.bool_),
        "failed (an error, or no tokens)": np.array(errors, np.bool_)
        | (inputs == 0)
        | (outputs == 0),
    }
    keep, skipped = np.ones(len(inputs), np.bool_), {}
    for reason, rows in reasons.items():
        if count := int((rows & keep).sum()):
            keep, skipped[reason] = keep & ~rows, count
    table.rows = [row for row, kept in zip(table.rows, keep, strict=True) if kept]
    if not table.rows:
        raise ValueError(f"{path}: the trace has no usable row")
    try:
        for name, values in zip(names[1:], (inputs, outputs), strict=True):
            checks.within(name, values[keep], 10**7, integral=True)
    except RowError as error:
        raise table.error(table.rows[error.row][0], error.column, error.cause) from None

    at = _times(table, names[0], unit or fixed, rescaled)
    order = at.argsort(kind="stable")
    inputs, outputs = (lengths[keep][order].astype(np.int64) for lengths in (inputs, outputs))
    return Trace(at[order] - at.min(), inputs, outputs, skipped)


def _times(table: Table, name: str, unit: str | None, rescaled: bool) -> Array:
    key = plain(name)
    if re.search(r"\d[-/:]\d|\d\.\d+\.\d{4}", str(table.rows[0][1][key])):
        return np.array([_date_ms(table, line, name, cells[key]) for line, cells in table.rows])
    times = np.array(table.numbers(name))
    if not np.isfinite(times).all():
        raise table.error(
            table.rows[np.isfinite(times).argmin()][0], name, "the time is not finite"
        )
    unit = unit or _evident_unit(table, name, times) or ("ms" if rescaled else None)
    if unit is None:
        raise ValueError(
            f"{table.path}: column {name}: the time unit is ambiguous (the trace spans "
            f"{np.ptp(times):g}); give --time-unit s or --time-unit ms"
        )
    return (times - times.min()) * UNITS_MS[unit]


def _evident_unit(table: Table, name: str, times: Array) -> str | None:
    """Mooncake has whole milliseconds and block hashes; guidellm has fractional seconds."""
    if (suffix := re.split(r"[\W_]+", name.casefold().strip(" )]"))[-1]) in UNITS_MS:
        return suffix
    if not {"timestamp", "inputlength"} <= table.columns.keys():
        return None
    whole, hashed = bool((times == times.round()).all()), "hashids" in table.columns
    gap = np.ptp(times) / len(times)
    if whole and hashed and not 0 < gap < 5:
        return "ms"
    return "s" if not whole and gap < 60 else None


def _date_ms(table: Table, line: int, name: str, cell: Any) -> float:
    try:
        moment = datetime.fromisoformat(str(cell).strip().replace("/", "-"))
    except ValueError:
        cause = f"{str(cell)[:40]!r} is not a time like 2024-01-31 18:00:00.5; save dates that way"
        raise table.error(line, name, cause) from None
    return 1000 * (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
