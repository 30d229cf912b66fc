"""Measure a server's latency, and save a model of it."""

import argparse
import asyncio
from dataclasses import asdict
from functools import partial
from typing import Any

from gpusa import checks
from gpusa.cli import server, shared
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.client import profiling
from gpusa.latency import LatencyModel


def run(options: argparse.Namespace) -> None:
    shared.check_writable(options.out)
    sizes = shared.whole_numbers("--batch-sizes", options.batch_sizes, 4096)
    grid, held_out = profiling.points(
        sizes, shared.whole_numbers("--lengths", options.lengths, 10**6)
    )
    output_len = checks.whole("--output-len", options.output_len, 2, 10**5)
    repeats = checks.whole("--repeats", options.repeats, 1, 1000)

    async def measure() -> tuple[LatencyModel, dict[str, Any]]:
        async with server.endpoint(options) as endpoint:
            with progress() as bar:
                advance = partial(bar.advance, bar.add_task("points", total=len(grid + held_out)))
                return await profiling.profile(
                    endpoint, grid, held_out, output_len, repeats, advance
                )

    model, quality = asyncio.run(measure())
    model.save(options.out)
    say(f"saved {options.out}; {quality['failed']} requests failed")
    if split := quality["split_lengths"]:
        say(
            f"prompts of {split[0]} tokens took several steps, so the prefill's cost is wrong; use "
            "shorter --lengths, a larger token budget, or a server without gpusa's scheduler"
        )
    if options.json:
        print_json(asdict(model) | quality)
    else:
        print_table(
            ("ms", "x size x length", "x size", "x length", "fixed", "held-out error"),
            (
                (part, *(f"{c:.4g}" for c in terms), f"{quality[part + '_error']:.1%}")
                for part, terms in (("prefill", model.prefill), ("decode", model.decode))
            ),
        )
