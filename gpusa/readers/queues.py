"""Queue files."""

import difflib
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpusa import checks
from gpusa.checks import RowError
from gpusa.readers import slos
from gpusa.readers.files import read_table
from gpusa.readers.table import Table, is_blank, plain

MAX_BYTES = 128 << 20
_LENGTHS, _WAITED = ("input_len", "output_len"), "waited_ms"

T = TypeVar("T")


def read_queue(path: str | os.PathLike[str], use: Callable[..., T], max_rows: int) -> T:
    """Call `use` with the columns as keywords; a `RowError` from it is restated by file line."""
    known = *_LENGTHS, *slos.COLUMNS, _WAITED, "id", "prefix", "prefix_len"
    table = read_table(path, known, max_rows, MAX_BYTES)
    for name in _LENGTHS if table.rows or table.delimiter else ():
        if plain(name) not in table.columns:
            advice = "; for a batch file, give `gpusa plan` a --tokenizer"
            raise table.missing(name, advice * (plain("custom_id") in table.columns))
    columns: dict[str, Any] = slos.read_slos(table)
    if not columns and (measured := list(filter(slos.is_measured, table.columns))):
        message = "%s: no column is an SLO; %r is taken to be measured, and left aside"
        logging.getLogger("gpusa").warning(message, path, table.columns[measured[0]])
    columns |= {name: np.array(table.numbers(name, "count")) for name in _LENGTHS}
    if plain(_WAITED) in table.columns:
        columns[_WAITED] = table.numbers(_WAITED, "limit", 0)
    elif close := difflib.get_close_matches(plain(_WAITED), table.columns, 1, 0.8):
        name = table.columns[close[0]]
        raise ValueError(f"{path}: column {name} is not known; did you mean {_WAITED}?")
    if "id" in table.columns:
        columns["ids"] = [_name(table, line, cells.get("id")) for line, cells in table.rows]
    columns |= _prefixes(table)
    # In a file 1.024 may be a thousand and twenty-four, so it is not rounded.
    table.check("output_len", columns["output_len"], checks.MAX_TOKENS, integral=True)
    try:
        return use(**columns)
    except RowError as error:
        raise table.error(table.rows[error.row][0], error.column, error.cause) from None


def _prefixes(table: Table) -> dict[str, Any]:
    if plain("hash_ids") in table.columns:
        return {"hash_ids": list(table.lists("hash_ids"))}
    if plain("prefix_len") not in table.columns:
        if "prefix" in table.columns:
            raise table.missing("prefix_len", "; it says for how many tokens a prefix is shared")
        return {}
    if "prefix" not in table.columns:
        raise table.missing("prefix", "; it names the prefix whose length is prefix_len")
    names = [None if is_blank(cell) else str(cell).strip() for cell in table.cells("prefix")]
    return {"prefix": names, "prefix_len": table.numbers("prefix_len", "count")}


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
