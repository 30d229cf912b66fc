"""Bytes to text."""

import codecs
import os

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """UTF-8, UTF-16 or UTF-32, with line ends as "\\n".

    Other bytes become U+FFFD. Numbers and column names are ASCII, so a legacy code page only
    matters in a text cell, and is refused there.
    """
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > max_bytes
        chunks, size = [], 0
        while not too_large and (chunk := file.read(1 << 20)):  # a pipe has no size to ask for
            chunks.append(chunk)
            too_large = (size := size + len(chunk)) > max_bytes
    if too_large:
        raise ValueError(f"{path}: the file is over the limit of {max_bytes >> 20} MiB")
    data = b"".join(chunks)
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise ValueError(f"{path}: this is a workbook or an archive; save it as CSV or JSON Lines")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and (head := data[:200]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
