"""Text to rows with named columns: delimited text, JSON Lines, or one JSON document."""

import csv
import io
import itertools
import json
import math
import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from gpusa.readers.text import read_text

HEADER_LINES = 30  # how far down a header may stand, under titles and comments
_DELIMITERS = ",;\t|"
_BLANK = {"", "none", "null", "n/a", "na", "#n/a", "-"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}(\1\d{3})*")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}(\D|$))")

Row = tuple[int, dict[str, Any]]  # the line or record number, and cells by plain column name


def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation: "Input Len" is "input_len"."""
    return re.sub(r"[\W_]", "", name.casefold())


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _BLANK)


@dataclass
class Table:
    path: str | os.PathLike[str]
    columns: dict[str, str]  # plain name -> as the file spells it
    rows: list[Row]
    delimiter: str = ""  # empty for JSON

    def error(self, line: int, column: str, cause: str) -> ValueError:
        return ValueError(f"{self.path}: row {line}, column {column}: {cause}")

    def require(self, *names: str) -> None:
        for name in names:
            if plain(name) not in self.columns:
                found = ", ".join(map(repr, list(self.columns.values())[:12]))[:200]
                raise ValueError(f"{self.path}: column {name} is missing; found {found or 'none'}")

    def numbers(self, name: str, blank: float = math.nan, *, whole: bool = False) -> list[float]:
        """A column as floats. In a `whole` column, 1,024 cannot be a decimal comma."""
        key, values = plain(name), []
        for line, cells in self.rows:
            try:
                values.append(self._number(cells.get(key), blank, whole))
            except (ValueError, OverflowError) as error:
                raise self.error(line, name, str(error)) from None
        return values

    def _number(self, cell: Any, blank: float, whole: bool) -> float:
        if is_blank(cell):
            return blank
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text = str(cell).strip().lstrip("'").replace("\u2212", "-")
        if not text.isdigit():
            text = self._decimal_point(_SPACED.sub("", text), whole)
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{str(cell)[:40]!r} is not a number") from None

    def _decimal_point(self, text: str, whole: bool) -> str:
        """Respell with a point for decimals and no grouping; refuse what could be either."""
        if "," in text and "." in text:
            group = "," if text.index(",") < text.index(".") else "."
            return text.replace(group, "").replace(",", ".")
        if grouped := _GROUPED.fullmatch(text):
            mark, european = grouped[1], self.delimiter == ";"
            thousands = self.delimiter in ("", ",") or (whole and not text.endswith("000"))
            if grouped[2] or (mark == "," and thousands):
                return text.replace(mark, "")
            if mark == "," or european:
                raise ValueError(f"{text!r} could be thousands or a decimal; remove the grouping")
        return text.replace(",", ".")


def read_table(
    path: str | os.PathLike[str], known: Collection[str], max_rows: int, max_bytes: int
) -> Table:
    """The header is the early line that names the most `known` columns."""
    text, names = read_text(path, max_bytes), {plain(name) for name in known}
    table = Table(path, {}, [])
    if not text.strip():
        return table
    is_json = re.match(r"(\s*(#|//).*\n)*\s*(\{|\[\s*[{\]])", text[:4096])
    rows = _json_rows(table, text) if is_json else _delimited_rows(table, text, names)
    table.rows = list(itertools.islice(rows, max_rows + 1))
    if len(table.rows) > max_rows:
        raise ValueError(f"{path}: the file has more rows than the limit of {max_rows:,}")
    return table


def _delimited_rows(table: Table, text: str, names: set[str]) -> Iterator[Row]:
    def fit(candidate: tuple[int, str]) -> tuple[int, int]:
        cells = lines[candidate[0]][:4096].split(candidate[1])
        return sum(plain(cell) in names for cell in cells), len(cells)

    lines = text.split("\n", HEADER_LINES)[:HEADER_LINES]
    skip, table.delimiter = max(itertools.product(range(len(lines)), _DELIMITERS), key=fit)
    body = io.StringIO(text.split("\n", skip)[-1])
    reader = csv.reader(body, delimiter=table.delimiter, skipinitialspace=True, strict=False)
    try:
        header = next(reader)
        keys = [plain(name) for name in header]
        for key, name in zip(keys, header, strict=True):
            if key in names and key in table.columns:
                raise table.error(skip + 1, name.strip(), "the column appears twice")
            table.columns[key] = name.strip()
        for cells in reader:
            line = skip + reader.line_num
            filled = [cell for cell in cells if cell.strip()]
            if not filled or (len(cells) < len(keys) and filled[0].lstrip().startswith("#")):
                continue
            if plain(cells[0]) == keys[0] and list(map(plain, cells)) == keys:
                continue  # the header again, where files were joined
            if any(cell.strip() for cell in cells[len(keys) :]):
                cause = f"the row has {len(cells)} cells and the header {len(keys)}"
                raise table.error(line, str(len(keys) + 1), cause)
            yield line, dict(zip(keys, cells, strict=False))
    except csv.Error as error:
        raise ValueError(f"{table.path}: row {skip + reader.line_num}: {error}") from None


def _json_rows(table: Table, text: str) -> Iterator[Row]:
    """Objects one after another, an array of them, or one object of equally long arrays."""
    decoder, gap = json.JSONDecoder(), re.compile(r"(?:[\s,\[\]\ufeff]|(?:#|//).*)*+")
    spellings: dict[str, str] = {}
    position, line, record = 0, 1, 0
    while (begin := gap.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, begin)
        try:
            value, position = decoder.raw_decode(text, begin)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too deep or too long")
            row = getattr(error, "lineno", line)
            raise ValueError(f"{table.path}: row {row}: not valid JSON ({cause})") from None
        if not isinstance(value, dict):
            raise ValueError(f"{table.path}: row {line}: expected a JSON object")
        for name in value.keys() - spellings.keys():
            spellings[name] = plain(name)
            table.columns.setdefault(spellings[name], name)
        cells = {spellings[name]: cell for name, cell in value.items()}
        record += 1
        lists = {key: cell for key, cell in cells.items() if isinstance(cell, list)}
        if record == 1 and len(lists) > 1 and not text[position:].strip():
            longest = max(map(len, lists.values()))
            for k in range(longest):
                yield k + 1, {key: cell[k] for key, cell in lists.items() if k < len(cell)}
        else:
            yield max(line, record), cells
        line += text.count("\n", begin, position)
