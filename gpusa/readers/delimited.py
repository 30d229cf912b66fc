"""Rows of delimited text."""

import csv
import io
import itertools
from collections.abc import Iterator

from gpusa.readers.table import Row, Table, plain, words

HEADER_LINES = 30  # how far down a header may stand, under titles and comments
_DELIMITERS = ",;\t|"


def rows(table: Table, text: str, names: set[str]) -> Iterator[Row]:
    """The header is the early line that has the most of these plain `names`."""

    def fit(candidate: tuple[int, str]) -> tuple[int, int]:
        cells = lines[candidate[0]][:4096].split(candidate[1])
        return sum(plain(cell) in names for cell in cells), len(cells)

    lines = text.split("\n", HEADER_LINES)[:HEADER_LINES]
    skip, table.delimiter = max(itertools.product(range(len(lines)), _DELIMITERS), key=fit)
    body = io.StringIO(text.split("\n", skip)[-1])
    reader = csv.reader(body, delimiter=table.delimiter, skipinitialspace=True, strict=False)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a cell may hold a whole prompt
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
            if line == skip + 2 and all(map(_repeats_unit, header, cells)):
                continue
            if any(cell.strip() for cell in cells[len(keys) :]):
                cause = f"the row has {len(cells)} cells and the header {len(keys)}"
                raise table.error(line, str(len(keys) + 1), cause)
            yield line, dict(zip(keys, cells, strict=False))
    except csv.Error as error:
        raise ValueError(f"{table.path}: row {skip + reader.line_num}: {error}") from None


def _repeats_unit(name: str, cell: str) -> bool:
    """Whether a cell under the header says no more than its column's name."""
    return plain(cell) in ("", "token", "tokens", *words(name)[-1:])
