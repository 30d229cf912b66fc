"""Flags that several commands take."""

import argparse
import threading
from typing import Any

import torch

from gpusa import backends
from gpusa.cli.shell import say
from gpusa.latency import DEFAULT_PRESET
from gpusa.search import prepare


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        default=DEFAULT_PRESET,
        metavar="NAME|FILE",
        help="latency model: a preset, or a file from `gpusa profile` (default: %(default)s)",
    )


def add_output(parser: argparse.ArgumentParser, plot: str = "") -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if plot:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf)")


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=backends.NAMES, default="auto")
    parser.add_argument("--device", help="such as cuda or cuda:1 (default: cpu)")


def add_search(parser: argparse.ArgumentParser, default_effort: str) -> None:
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
    add_backend(parser)


def search_keywords(options: argparse.Namespace) -> dict[str, Any]:
    names = "budget_ms", "steps", "seed", "settings", "attainment_weight", "backend", "device"
    return {name: getattr(options, name) for name in names}


def load_kernels(name: str, device: str | None, size: int) -> backends.Backend:
    """Get the backend ready, and say why if that takes a while."""
    where = None if device is None else backends.find_device(device)
    backend = backends.choose(name, where, torch.device("cpu"), size)
    notice = threading.Timer(4, say, ["compiling the kernels; they are cached for the next run"])
    notice.start()
    try:
        prepare(backend)
    finally:
        notice.cancel()
    return backend
