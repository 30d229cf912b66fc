"""The columns that hold SLOs. Passing over one would report requests as met that are not."""

import difflib
import math
import re
from collections.abc import Collection

import numpy as np

from gpusa.checks import Array
from gpusa.readers.table import Table, is_blank, plain, words
from gpusa.readers.times import UNITS_MS, named_unit

COLUMNS = "slo_e2e_ms", "slo_ttft_ms", "slo_tpot_ms"
_KINDS = "e2e|endtoend", "ttft|firsttoken", "tpot|peroutputtoken"
_LATENCY = "|".join((*_KINDS, "latency", "itl", "tbt"))
_BOUND = "sl[oa]|target|limit|max|budget|goal|objective|threshold"
_SUSPECT = re.compile(f"deadline|timeout|({_BOUND}).*({_LATENCY})|({_LATENCY}).*({_BOUND})")
# Beside "slo", these make a column a label or a result.
_OTHER_WORDS = {"class", "tier", "name", "id", "met", "ok", "missed", "violated", "attainment"}


def read_slos(table: Table, used: Collection[str] = (), advice: str = "") -> dict[str, Array]:
    """Milliseconds for those of `COLUMNS` that the table has, under any name that says both kind
    and unit; infinite in an empty cell. Any other column that looks like an SLO is refused."""
    slos: dict[str, Array] = {}
    taken = set(map(plain, used))
    for key, name in table.columns.items():
        if key in taken or not _is_suspect(table, key, name):
            continue
        kinds = [col for col, kind in zip(COLUMNS, _KINDS, strict=True) if re.search(kind, key)]
        unit = "ms" if key in map(plain, COLUMNS) else named_unit(name)
        if len(kinds) != 1 or not unit or not re.search("sl[oa]", key):
            close = kinds or difflib.get_close_matches(name.casefold(), COLUMNS, 1, 0.7) or COLUMNS
            raise ValueError(
                f"{table.path}: column {name} looks like an SLO, but is not known; "
                f"did you mean {' or '.join(close)}? Rename it, or {advice or 'remove it'}"
            )
        if kinds[0] in slos:
            raise ValueError(f"{table.path}: column {name} is a second one for {kinds[0]}")
        slos[kinds[0]] = np.array(table.numbers(name, "limit", math.inf)) * UNITS_MS[unit]
    return slos


def is_measured(key: str) -> bool:
    """Whether a plain name is that of a latency and no more, as a log has it."""
    return bool(re.fullmatch(f"({_LATENCY})l?(ms|s)?", key))


def _is_suspect(table: Table, key: str, name: str) -> bool:
    if key in map(plain, COLUMNS):
        return True
    parts = set(words(name))
    misspelt = difflib.get_close_matches(key, list(map(plain, COLUMNS)), 1, 0.85)
    named = parts & {"slo", "slos", "sla", "due"} or _SUSPECT.search(key)
    if parts & _OTHER_WORDS or is_measured(key) or not (named or misspelt):
        return False
    filled = (cell for cell in table.cells(name) if not (is_blank(cell) or isinstance(cell, bool)))
    return any(re.search(r"\d", str(cell)) for cell in filled)
