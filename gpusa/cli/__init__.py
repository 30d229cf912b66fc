"""The `gpusa` command."""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence

from gpusa.cli import flags, shell


def main(arguments: Sequence[str] | None = None) -> int:
    text = "SLO-aware ordering and batching of LLM requests."
    parser = shell.Parser(prog="gpusa", description=text)
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, (add_flags, text) in flags.COMMANDS.items():
        add_flags(command := commands.add_parser(name, help=text, description=text))
        command.set_defaults(command=name, run=_run)
    return shell.run(parser, arguments)


def program() -> int:
    """`main` for a process of its own. What torch and Numba import lives to the end, and the
    collector's passes over it would take a quarter of a short command."""
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        if "triton" in sys.modules:
            gc.unfreeze()  # or it reports its objects as leaked
        else:
            gc.freeze()


def _run(options: argparse.Namespace) -> int | None:
    return importlib.import_module(f"gpusa.cli.{options.command}").run(options)
