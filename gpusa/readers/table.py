"""Rows with named columns, and the numbers in them."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from gpusa import checks
from gpusa.checks import Array, RowError

_BLANK = {"", "none", "null", "n/a", "na", "#n/a", "-"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*")
_FRACTION = re.compile(r"[+-]?\d*([,.])\d+([eE][+-]?\d+)?")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}(\D|$))")

Row = tuple[int, Mapping[str, Any]]  # the line or record number, and cells by plain column name
# What a column holds, which says how to read 1,024: a count has no decimals, a limit seldom has
# three, and a clock's reading often has.
Kind = Literal["count", "limit", "clock"]


def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation: "Input Len" is "input_len"."""
    return re.sub(r"[\W_]", "", name.casefold())


def words(name: str) -> list[str]:
    """Of a column's name, in lower case: "ttftSLO (ms)" has three."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _BLANK)


@dataclass
class Table:
    path: str | os.PathLike[str]
    columns: dict[str, str] = field(default_factory=dict)  # plain name -> as the file spells it
    rows: list[Row] = field(default_factory=list)
    delimiter: str = ""  # empty for JSON
    format: str = ""  # if its structure has shown it
    whole: bool = True  # or else only the first rows were read

    def error(self, line: int, column: str, cause: str) -> ValueError:
        return ValueError(f"{self.path}: row {line}, column {column}: {cause}")

    @property
    def names(self) -> str:
        """Of the first columns, for a message."""
        return ", ".join(map(repr, list(self.columns.values())[:12]))[:200] or "none"

    def missing(self, name: str, advice: str = "") -> ValueError:
        return ValueError(f"{self.path}: column {name} is missing; found {self.names}{advice}")

    def find(self, *names: str) -> str | None:
        """The first of these columns that the file has, as it spells it. In JSON, the last part
        of a nested name will do."""
        nested = {plain(name.rpartition(".")[2]): name for name in reversed(self.columns.values())}
        for among in (self.columns, {} if self.delimiter else nested):
            for name in names:
                if plain(name) in among:
                    return among[plain(name)]
        return None

    def cells(self, name: str) -> list[Any]:
        key = plain(name)
        return [cells.get(key) for _, cells in self.rows]

    def texts(self, name: str) -> Array:
        """Of a column that may be absent, or nested; "" for an empty cell."""
        cells = self.cells(self.find(name) or name)
        return np.array(["" if is_blank(cell) else str(cell).strip() for cell in cells], object)

    def lists(self, name: str) -> Iterator[tuple[str, ...]]:
        """Of ids: a JSON array in each cell, or text with anything between them."""
        for cell in self.cells(name):
            parts = cell if isinstance(cell, list) else re.findall(r"-?\w+", str(cell))
            yield () if is_blank(cell) else tuple(map(str, parts))

    def numbers(self, name: str, kind: Kind, blank: float = math.nan) -> list[float]:
        cells, values = self.cells(name), []
        if (unit := "".join(words(name)[-1:])) in ("ms", "s"):  # which a cell may repeat
            cells = [c.strip().removesuffix(unit) if isinstance(c, str) else c for c in cells]
        decimal = _decimal_mark(cells)
        for (line, _), cell in zip(self.rows, cells, strict=True):
            try:
                values.append(blank if is_blank(cell) else self._number(cell, kind, decimal))
            except (ValueError, OverflowError) as error:
                raise self.error(line, name, str(error)) from None
        return values

    def check(self, name: str, values: Array, high: float, *, integral: bool = False) -> None:
        """Refuse the first of a column's values that is not in 0..high."""
        try:
            checks.within(name, values, high, integral=integral)
        except RowError as error:
            raise self.error(self.rows[error.row][0], name, error.cause) from None

    def _number(self, cell: Any, kind: Kind, decimal: str) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if not (text := _bare(cell)).isdigit():
            text = self._decimal_point(text, kind, decimal)
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{str(cell)[:40]!r} is not a number") from None

    def _decimal_point(self, text: str, kind: Kind, decimal: str) -> str:
        """Respell with a point for decimals and no grouping; refuse what could be either."""
        if "," in text and "." in text:
            group = "," if text.index(",") < text.index(".") else "."
            return text.replace(group, "").replace(",", ".")
        if (grouped := _GROUPED.fullmatch(text)) and (grouped[2] or grouped[1] != decimal):
            mark = grouped[1]
            usual = self.delimiter in ("", ",") and kind != "clock"
            thousands = usual or (kind == "count" and not text.endswith("000"))
            if grouped[2] or decimal or (mark == "," and thousands):
                return text.replace(mark, "")
            if mark == "," or self.delimiter == ";":
                raise ValueError(f"{text!r} could be thousands or a decimal; remove the grouping")
        return text.replace(",", ".")


def _bare(cell: Any) -> str:
    text = str(cell).strip()
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    return text if text.isdigit() else _SPACED.sub("", text.lstrip("'").replace("\u2212", "-"))


def _decimal_mark(cells: list[Any]) -> str:
    """That of a column, if its cells show one and only one."""
    marks = set()
    for text in (_bare(cell) for cell in cells if isinstance(cell, str) and not cell.isdigit()):
        if "," in text and "." in text:
            marks.add(max(",.", key=text.rindex))
        elif (fraction := _FRACTION.fullmatch(text)) and not _GROUPED.fullmatch(text):
            marks.add(fraction[1])
    return marks.pop() if len(marks) == 1 else ""
