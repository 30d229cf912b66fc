"""What every command shares: results on stdout, progress on stderr, one line for an error."""

import argparse
import contextlib
import io
import json
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NoReturn

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

PROGRESS_SECONDS = 5.0


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with a flag added later.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}\n")


def run(parser: Parser, arguments: Sequence[str] | None) -> int:
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = options.run(options) or 0
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (OSError, ValueError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore
        say(f"{parser.prog}: {cause}")
        return 2
    except KeyboardInterrupt:
        return 130
    return status


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it stays text on one line."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def say(message: str) -> None:
    print(f"{printable(message)}\n", end="", file=sys.stderr, flush=True)  # whole, in one write


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: str = "") -> None:
    """The first column and the one named `left` align left. Piped, the table is Markdown."""
    terminal = sys.stdout.isatty()
    table = Table(box=box.SIMPLE_HEAD if terminal else box.MARKDOWN)

    def text(cell: object) -> Text:
        return Text(printable(cell) if terminal else printable(cell).replace("|", "\\|"))

    for index, name in enumerate(header):
        flush = index == 0 or name == left
        table.add_column(text(name), justify="left" if flush else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(text, row))
    console = Console(width=None if terminal else 400, highlight=False)
    with console.capture() as captured:
        console.print(table)
    print(
        "\n".join(line.rstrip() for line in captured.get().splitlines() if line.strip()),
        "\n",
        sep="",
    )


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A bar on a terminal. Anywhere else, a line every few seconds."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    console, done = Console(stderr=True), threading.Event()

    def tell() -> None:
        while not (console.is_terminal or done.wait(PROGRESS_SECONDS)):
            for task in bar.tasks:
                total = "" if task.total is None else f"/{task.total:.0f}"
                say(f"{task.description} {task.completed:.0f}{total}, after {task.elapsed:.0f} s")

    with Progress(*columns, TimeElapsedColumn(), console=console, redirect_stdout=False) as bar:
        threading.Thread(target=tell, daemon=True).start()
        try:
            yield bar
        finally:
            done.set()
