"""The trace and SLO flags of `simulate` and `replay`, and the report that both print."""

import argparse
import os
from collections.abc import Mapping
from typing import Any

from gpusa import checks
from gpusa.cli.shell import print_table, say
from gpusa.online import Slo
from gpusa.readers.traces import ROLES, UNITS_MS, Trace, read_trace
from gpusa.simulation import workload

DEMO_REQUESTS = 600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "traces",
        nargs="*",
        metavar="CLASS=TRACE",
        help="a trace file for each class of requests (default: generated chat and code)",
    )
    parser.add_argument(
        "--slo",
        action="append",
        default=[],
        metavar="CLASS:KIND=MS,...",
        help="kinds are e2e, ttft and tpot, as in chat:ttft=10000,tpot=50",
    )
    parser.add_argument("--requests", type=int, metavar="N", help="shared equally by the traces")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="start this many later")
    parser.add_argument("--max-len", type=int, metavar="TOKENS", help="leave out longer requests")
    parser.add_argument("--columns", metavar="time=A,input=B,output=C", help="for any other table")
    parser.add_argument("--time-unit", choices=UNITS_MS, help="of a numeric time column")


def load(options: argparse.Namespace, rescaled: bool) -> tuple[dict[str, Trace], dict[str, Slo]]:
    """The traces and their SLOs. Says what was left out."""
    paths: dict[str, str] = {}
    for given in options.traces:
        named = "=" in given and not os.path.exists(given)
        name, path = given.split("=", 1) if named else ("default", given)
        if name in paths:
            raise ValueError(f"two traces have the class {name!r}; write each as CLASS=TRACE")
        paths[name] = path
    slos = {} if paths else dict(workload.DEMO_SLOS)
    given_slos: dict[str, dict[str, float]] = {}
    for text in options.slo:
        name, _, terms = text.rpartition(":")
        if (name := name or "default") not in (paths or slos):
            raise ValueError(f"--slo {text}: the classes are {', '.join(paths or slos)}")
        for kind, value in _pairs("--slo", terms, ("e2e", "ttft", "tpot")).items():
            given_slos.setdefault(name, {})[f"{kind}_ms"] = number(f"--slo {kind}", value)
    slos |= {name: Slo(**terms) for name, terms in given_slos.items()}

    columns = _pairs("--columns", options.columns, ROLES) if options.columns else None
    if columns and len(columns) < len(ROLES):
        raise ValueError("--columns needs time=, input= and output=")
    traces = {
        name: read_trace(path, columns, options.time_unit, rescaled) for name, path in paths.items()
    }
    if not paths:
        options.requests = DEMO_REQUESTS if options.requests is None else options.requests
        wanted = checks.whole("requests", options.requests, 1, 10**6) + checks.whole(
            "skip", options.skip, 0, 10**6
        )
        traces = workload.demo_traces(wanted)
    for name in traces:
        traces[name] = workload.within(traces[name], options.max_len)
        for reason, count in traces[name].skipped.items():
            say(f"{paths.get(name, name)}: skipped {count:,} rows {reason}")
        if name not in slos:
            say(f"class {name} has no --slo, so all its requests count as met")
    return traces, slos


def number(flag: str, text: str) -> float:
    try:
        return checks.real(flag, float(text))
    except ValueError:
        raise ValueError(f"{flag} must be a number that is not negative, not {text!r}") from None


def print_report(reports: Mapping[str, Mapping[str, Any]]) -> None:
    first = next(iter(reports.values()))
    classes, planned = list(first["class_attainment"]), "median_planning_ms" in first
    header = ["policy", "G (1/s)", "attainment", *classes, "mean e2e (s)", "p99 (s)", "finished"]
    rows = [
        [
            name,
            f"{report['g']:.4g}",
            *(f"{x:.1%}" for x in (report["attainment"], *report["class_attainment"].values())),
            *(f"{report[key] / 1000:.2f}" for key in ("mean_e2e_ms", "p99_e2e_ms")),
            f"{report['finished']}/{report['requests']}",
            *([f"{report['median_planning_ms']:.2f}"] if planned else []),
        ]
        for name, report in reports.items()
    ]
    print_table(header + ["ms a plan"] * planned, rows)


def _pairs(flag: str, text: str, allowed: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for item in text.split(","):
        key, equals, value = item.partition("=")
        if not equals or key.strip().lower() not in allowed:
            raise ValueError(
                f"{flag}: {item!r} is not one of {', '.join(k + '=' for k in allowed)}"
            )
        pairs[key.strip().lower()] = value.strip()
    return pairs
