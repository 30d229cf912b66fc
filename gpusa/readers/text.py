"""Bytes to text."""

import gzip
import io
import json
import os
import zlib

from gpusa import checks

_ARCHIVES = (
    *(b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"),  # zip and xlsx, xls, Parquet
    *(b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),  # gzip twice, bzip2, xz, zstd
)


def read_text(path: str | os.PathLike[str], max_bytes: int, errors: str = "replace") -> str:
    """UTF-8, UTF-16 or UTF-32, plain or gzipped, with line ends as "\\n".

    By default other bytes become U+FFFD. Numbers and column names are ASCII, so a legacy code page
    only matters in a text cell, and is refused there.
    """
    if os.path.getsize(checks.path("path", path)) <= max_bytes:  # a pipe has no size
        text, whole = read_head(path, max_bytes, errors)
        if whole:
            return text
    raise ValueError(f"{path}: the file is over the limit of {max_bytes >> 20} MiB, unpacked")


def read_head(path: str | os.PathLike[str], size: int, errors: str = "replace") -> tuple[str, bool]:
    """(The text of about the first `size` bytes, unpacked; whether that is all)."""
    data = bytearray()
    with open(checks.path("path", path), "rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        try:
            while len(data) <= size and (chunk := source.read(1 << 20)):
                data += chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path}: the gzip file is damaged or cut short ({error})") from None
    if data.startswith(_ARCHIVES) or data[257:262] == b"ustar":
        raise ValueError(f"{path}: this is a workbook or an archive; save it as CSV or JSON Lines")
    text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()
    return text, len(data) <= size
