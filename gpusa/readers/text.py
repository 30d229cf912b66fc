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
    with open(checks.path("path", path), "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        data = _read(file, max_bytes) if size <= max_bytes else None
    if data is None:
        raise ValueError(f"{path}: the file is over the limit of {max_bytes >> 20} MiB")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _read(gzip.GzipFile(fileobj=io.BytesIO(data)), max_bytes)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path}: the gzip file is damaged or cut short ({error})") from None
        if data is None:
            raise ValueError(f"{path}: unpacked, it is over the limit of {max_bytes >> 20} MiB")
    if data.startswith(_ARCHIVES) or data[257:262] == b"ustar":
        raise ValueError(f"{path}: this is a workbook or an archive; save it as CSV or JSON Lines")
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()


def _read(file: io.BufferedIOBase, max_bytes: int) -> bytes | None:
    """None if there is more than that."""
    chunks, size = [], 0
    while size <= max_bytes and (chunk := file.read(1 << 20)):
        chunks.append(chunk)
        size += len(chunk)
    return b"".join(chunks) if size <= max_bytes else None
