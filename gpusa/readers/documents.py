"""Rows of JSON. A nested field is a column named by its path, as in `usage.prompt_tokens`."""

import json
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gpusa.readers import tools
from gpusa.readers.table import Row, Table, plain

DEPTH = 4  # of nested objects that become columns
_BETWEEN = re.compile(r"(?:[\s,\[\]\ufeff]|(?:#|//).*)*+")


def rows(table: Table, text: str, names: set[str]) -> Iterator[Row]:
    """Objects one after another or in an array. Each is a row, or holds many."""
    reader, count = _Reader(table, names), 0
    for line, value in _objects(table, text):
        try:
            known = tools.unpack(value)
        except ValueError as error:
            raise ValueError(f"{table.path}: row {line}: {error}") from None
        many: Iterable[Mapping[str, Any]] | None
        if known:
            table.format, many = known[0], map(reader.flat, known[1])
        else:
            many = None if reader.is_row(value) else reader.unpack(line, value)
        for cells in [reader.flat(value)] if many is None else many:
            count += 1
            yield max(line, count) if many is None else count, cells


def _objects(table: Table, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder, position, line = json.JSONDecoder(), 0, 1
    while (begin := _BETWEEN.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, begin)
        try:
            value, position = decoder.raw_decode(text, begin)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too deep or too long")
            row = getattr(error, "lineno", line)
            raise ValueError(f"{table.path}: row {row}: not valid JSON ({cause})") from None
        if not isinstance(value, dict):
            raise ValueError(f"{table.path}: row {line}: expected a JSON object")
        yield line, value
        line += text.count("\n", begin, position)


class _Reader:
    def __init__(self, table: Table, names: set[str]) -> None:
        self._table, self._names = table, names
        self._keys: dict[str, str] = {}  # plain names, by spelling

    def is_row(self, value: dict[str, Any]) -> bool:
        """Whether it has known fields, and one value for each."""
        known = [cell for name, cell in value.items() if self._known(name)]
        return len(known) > 1 and not any(isinstance(cell, list | dict) for cell in known)

    def flat(self, value: Mapping[str, Any], path: str = "") -> dict[str, Any]:
        cells: dict[str, Any] = {}
        for name, cell in value.items():
            if isinstance(cell, dict) and path.count(".") < DEPTH and not self._known(name):
                cells = self.flat(cell, f"{path}{name}.") | cells
            else:
                cells[self._column(path + name)] = cell
        return cells

    def unpack(self, line: int, value: dict[str, Any]) -> Iterable[Mapping[str, Any]] | None:
        """The rows inside an object, or None if it is one row after all."""
        if any(self._known(name) and isinstance(v, list | dict) for name, v in value.items()):
            return self._columns(line, value)
        if isinstance(names := value.get("columns"), list) and _all(list, value.get("data")):
            pairs = (zip(map(str, names), row, strict=False) for row in value["data"])
            return (self.flat(dict(row)) for row in pairs)  # pandas' "split"
        if _all(dict, value.get("benchmarks")):
            return map(self.flat, _guidellm(value["benchmarks"]))
        # pandas' "index", or a list of rows beside values for all of them
        for records in (list(value.values()), *value.values()):
            if _all(dict, records) and self.is_row(records[0]):
                shared = self.flat({k: v for k, v in value.items() if not _nested(v)})
                return (ChainMap(self.flat(record), shared) for record in records)
        return None

    def _columns(self, line: int, value: dict[str, Any]) -> Iterator[Mapping[str, Any]]:
        """Arrays, or pandas' objects by index. A single value beside them holds for every row."""
        first, lead = next((k, v) for k, v in value.items() if self._known(k) and _nested(v))
        index = list(lead) if isinstance(lead, dict) else range(len(lead))
        arrays, shared = {}, dict[str, Any]()
        for name, cell in value.items():
            if type(cell) is type(lead) and len(cell) == len(lead):
                arrays[self._column(name)] = (
                    cell.get if isinstance(cell, dict) else cell.__getitem__
                )
            elif self._known(name) and _nested(cell):
                cause = f"it has {len(cell)} values, and {first} has {len(lead)}"
                raise self._table.error(line, name, cause)
            else:
                shared |= self.flat({name: cell})
        return (ChainMap({key: at(k) for key, at in arrays.items()}, shared) for k in index)

    def _known(self, name: str) -> bool:
        return (self._keys.get(name) or plain(name)) in self._names

    def _column(self, name: str) -> str:
        if name not in self._keys:
            self._table.columns.setdefault(self._keys.setdefault(name, plain(name)), name)
        return self._keys[name]


def _guidellm(benchmarks: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Requests cut off at the end of a run count, since the server worked on them."""
    for benchmark in benchmarks:
        requests = benchmark.get("requests")
        for status in ("successful", "incomplete", "errored") if isinstance(requests, dict) else ():
            if _all(dict, records := requests.get(status)):  # type: ignore[union-attr]
                yield from (record | {"error": status == "errored"} for record in records)


def _nested(cell: Any) -> bool:
    return isinstance(cell, list | dict)


def _all(kind: type, items: Any) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(x, kind) for x in items)
