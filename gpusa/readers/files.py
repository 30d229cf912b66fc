"""A file to a table: delimited text, JSON Lines, or a JSON document."""

import itertools
import os
import re
from collections.abc import Collection

from gpusa.readers import delimited, documents
from gpusa.readers.table import Table, plain
from gpusa.readers.text import read_text


def read_table(
    path: str | os.PathLike[str], known: Collection[str], max_rows: int, max_bytes: int
) -> Table:
    """The `known` columns tell a header from a title, and a table from what surrounds it."""
    text, table = read_text(path, max_bytes), Table(path)
    if text.lstrip()[:3] == "```":  # as pasted from a chat or an issue
        text = re.sub(r"(?m)^```\w*$", "", text)
    if text.strip():
        is_json = re.match(r"(\s*(#|//).*\n)*\s*(\{|\[\s*[{\]])", text[:4096])
        rows = (documents if is_json else delimited).rows(table, text, set(map(plain, known)))
        table.rows = list(itertools.islice(rows, max_rows + 1))
    if len(table.rows) > max_rows:
        raise ValueError(f"{path}: the file has more rows than the limit of {max_rows:,}")
    return table
