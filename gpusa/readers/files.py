"""A file to a table: delimited text, JSON Lines, or a JSON document."""

import contextlib
import itertools
import os
import re
from collections.abc import Collection

from gpusa.readers import delimited, documents
from gpusa.readers.table import Table, plain
from gpusa.readers.text import read_head, read_text


def read_table(
    path: str | os.PathLike[str],
    known: Collection[str],
    max_rows: int,
    max_bytes: int,
    first_rows: int | None = None,
) -> Table:
    """The `known` columns tell a header from a title, and a table from what surrounds it.
    With `first_rows`, the rest of a longer file is left unread."""
    if first_rows and first_rows < max_rows and os.path.isfile(path):  # a pipe is read only once
        size, whole = 256 * first_rows, False
        while size < max_bytes and not whole:
            (text, whole), size = read_head(path, size), 4 * size
            with contextlib.suppress(*() if whole else (ValueError,)):  # the cut may split a row
                table = _parse(path, text, known, first_rows + 1)
                table.whole = len(table.rows) <= first_rows
                if whole or not table.whole:
                    del table.rows[first_rows:]
                    return table
    table = _parse(path, read_text(path, max_bytes), known, max_rows + 1)
    if len(table.rows) > max_rows:
        raise ValueError(f"{path}: the file has more rows than the limit of {max_rows:,}")
    return table


def _parse(path: str | os.PathLike[str], text: str, known: Collection[str], most: int) -> Table:
    table = Table(path)
    if text.lstrip()[:3] == "```":  # as pasted from a chat or an issue
        text = re.sub(r"(?m)^```\w*$", "", text)
    if text.strip():
        is_json = re.match(r"(\s*(#|//).*\n)*\s*(\{|\[\s*[{\]])", text[:4096])
        rows = (documents if is_json else delimited).rows(table, text, set(map(plain, known)))
        table.rows = list(itertools.islice(rows, most))
    return table
