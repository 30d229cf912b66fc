"""Send a trace to a live server, and report as `simulate` does."""

import argparse
import asyncio
from functools import partial
from typing import Any

from gpusa.cli import server, traffic
from gpusa.cli.shell import print_json, progress, say
from gpusa.simulation import workload
from gpusa.simulation.replaying import replay


def run(options: argparse.Namespace) -> None:
    traces, slos, understood = traffic.load(options, rescaled=options.rate is not None)
    arrivals = workload.mix(traces, slos, options.requests, options.rate, options.skip)

    async def send() -> dict[str, Any]:
        async with server.endpoint(options) as endpoint:
            if not endpoint.extensions:
                say("the server refuses ignore_eos, so outputs may end early and SLOs are not sent")
            with progress() as bar:
                advance = partial(bar.advance, bar.add_task("requests", total=len(arrivals)))
                return await replay([endpoint], arrivals, advance=advance)

    report = asyncio.run(send())
    for cause, count in report["errors"].items():
        say(f"{count} failed, and count as missed: {cause}")
    if report["most_late_ms"] > 500:
        say(f"this machine fell behind: a request went out {report['most_late_ms']:.0f} ms late")
    if options.json:
        print_json({"policies": {"live": report}, "traces": understood})
    else:
        traffic.print_report({"live": report})
