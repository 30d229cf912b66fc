"""Flags that several commands take."""

import argparse
import contextlib
import json
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch

from gpusa import checks
from gpusa.annealer import ready
from gpusa.cli.shell import say
from gpusa.latency import DEFAULT_PRESET
from gpusa.online import Options
from gpusa.readers.text import read_text
from gpusa.search import backends


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        default=DEFAULT_PRESET,
        metavar="NAME|FILE",
        help=f"a preset, or a file from `gpusa fit` or `profile` (default: {DEFAULT_PRESET})",
    )


def add_output(parser: argparse.ArgumentParser, plot: str = "") -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if plot:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf)")


def add_backend(parser: argparse.ArgumentParser, flag: str = "--backend") -> None:
    parser.add_argument(flag, dest="backend", choices=backends.NAMES, default="auto")
    parser.add_argument("--device", help="such as cuda or cuda:1 (default: cpu)")


def add_search(
    parser: argparse.ArgumentParser, default_effort: str, backend_flag: str = "--backend"
) -> None:
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--budget-ms", type=float, metavar="T", help="time for each plan")
    effort.add_argument(
        "--steps",
        type=int,
        metavar="N",
        help=f"moves per chain instead, which is reproducible (default: {default_effort})",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--settings", metavar="FILE", help="saved by `gpusa tune`")
    parser.add_argument(
        "--attainment-weight",
        type=float,
        default=1.0,
        metavar="W",
        help="maximise met ** W / summed latency (default: 1, which is G)",
    )
    add_backend(parser, backend_flag)


def search_keywords(options: argparse.Namespace) -> dict[str, Any]:
    names = "budget_ms", "steps", "seed", "settings", "attainment_weight", "backend", "device"
    return {name: getattr(options, name) for name in names}


def add_online(
    parser: argparse.ArgumentParser, default_effort: str, backend_flag: str = "--backend"
) -> None:
    parser.add_argument("--config", metavar="JSON|FILE", help="settings as in docs/online.md")
    parser.add_argument("--max-wait-ms", type=float, metavar="T", help="until a request is overdue")
    parser.add_argument("--max-pause-ms", type=float, metavar="T", help="between a stream's tokens")
    add_model(parser)
    add_search(parser, default_effort, backend_flag)
    parser.set_defaults(model=None, seed=None, attainment_weight=None, backend=None)


def online_options(options: argparse.Namespace) -> Options:
    """The `--config`, overridden by the flags that were given."""
    text = options.config or "{}"
    try:
        given = json.loads(text if text.lstrip().startswith("{") else read_text(text, 1 << 20))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"--config: not valid JSON: {error}") from None
    if isinstance(given, dict):
        flagged = {name: getattr(options, name, None) for name in Options.model_fields}
        given |= {name: value for name, value in flagged.items() if value is not None}
    return Options.parse(given)


def whole_numbers(flag: str, text: str, high: int) -> list[int]:
    """A list such as 1,4,16."""
    items = [item.strip() for item in text.split(",")]
    return [checks.whole(flag, int(item) if item.isdecimal() else item, 1, high) for item in items]


def check_writable(path: str, *inputs: str) -> None:
    """Refuse before the work is done, not after."""
    if any(os.path.realpath(path) == os.path.realpath(given) for given in inputs):
        raise ValueError(f"{path}: this file is an input, and would be overwritten")
    if os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK):
        raise ValueError(f"{path}: cannot write a file there")


def load_kernels(
    name: str, device: str | None, size: int, several: bool = False
) -> backends.Backend:
    """Get the backend ready, and say why if that takes a while."""
    where = None if device is None else backends.find_device(device)
    with compiling():
        return ready(name, where, torch.device("cpu"), size, several)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    notice = threading.Timer(4, say, ["compiling the kernels; they are cached for the next run"])
    notice.start()
    try:
        yield
    finally:
        notice.cancel()
