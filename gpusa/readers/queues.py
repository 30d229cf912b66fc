"""Queue files."""

import difflib
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

from gpusa.checks import RowError
from gpusa.readers.table import Table, plain, read_table

MAX_BYTES = 128 << 20
_LENGTHS = "input_len", "output_len"
_OPTIONAL = {
    "slo_e2e_ms": math.inf,
    "slo_ttft_ms": math.inf,
    "slo_tpot_ms": math.inf,
    "waited_ms": 0,
}

T = TypeVar("T")


def read_queue(path: str | os.PathLike[str], use: Callable[..., T], max_rows: int) -> T:
    """Call `use` with the columns as keywords; a `RowError` from it is restated by file line."""
    table = read_table(path, [*_LENGTHS, *_OPTIONAL, "id"], max_rows, MAX_BYTES)
    if table.rows or table.delimiter:
        table.require(*_LENGTHS)
    _refuse_misspellings(table)
    columns: dict[str, Any] = {name: table.numbers(name, whole=True) for name in _LENGTHS}
    for name, blank in _OPTIONAL.items():
        if plain(name) in table.columns:
            columns[name] = table.numbers(name, blank)
    if "id" in table.columns:
        columns["ids"] = [_name(table, line, cells.get("id")) for line, cells in table.rows]
    try:
        return use(**columns)
    except RowError as error:
        raise table.error(table.rows[error.row][0], error.column, error.cause) from None


def _name(table: Table, line: int, cell: Any) -> str | int:
    if isinstance(cell, int):
        return cell
    if not str(cell or "").strip():
        raise table.error(line, "id", "the id is missing")
    if "\ufffd" in str(cell):
        raise table.error(line, "id", "the text is not UTF-8; save the file as UTF-8")
    if line == table.rows[-1][0] and plain(str(cell)) in ("total", "totals", "grandtotal"):
        raise table.error(line, "id", "this looks like a row of totals; remove or rename it")
    return str(cell).strip()


def _refuse_misspellings(table: Table) -> None:
    """Other columns are ignored, but ignoring `slo_e2e` would silently drop every SLO."""
    known = {plain(name): name for name in _OPTIONAL}
    for key in sorted(table.columns.keys() - known.keys()):
        if close := difflib.get_close_matches(key, known.keys() - table.columns.keys(), 1, 0.8):
            raise ValueError(
                f"{table.path}: column {table.columns[key]} is not known; "
                f"did you mean {known[close[0]]}?"
            )
