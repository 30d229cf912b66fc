"""The traces and SLOs of `simulate`, `capacity` and `replay`, and the report of a run."""

import argparse
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpusa import checks
from gpusa.cli.shell import print_table, say
from gpusa.online import Slo
from gpusa.readers.formats import REQUEST_LOG, ROLES
from gpusa.readers.times import DATES, UNITS_MS
from gpusa.readers.traces import IGNORE, Trace, has_enough, merged, read_traces, rows_to_try
from gpusa.simulation import workload

DEMO_REQUESTS = 600


class Traffic(NamedTuple):
    """Each by class."""

    traces: dict[str, Trace]
    slos: dict[str, Slo]
    understood: dict[str, dict[str, Any]]


def paths(options: argparse.Namespace) -> dict[str, tuple[str, str]]:
    """(Class, path) by a name for each file, which for a class's first is the class's."""
    files: dict[str, tuple[str, str]] = {}
    for given in dict.fromkeys(options.traces):
        named = "=" in given and not os.path.exists(given)
        name, path = given.split("=", 1) if named else ("default", given)
        files[given if name in files else name] = name, path
    return files


def load(options: argparse.Namespace, rescaled: bool, usual_requests: int | None = None) -> Traffic:
    """Says how each file was understood, and what was left out."""
    files, skip = paths(options), checks.whole("skip", options.skip, 0, 10**7)
    wanted = usual_requests if options.requests is None else options.requests
    if files:
        needed = None if wanted is None else checks.whole("requests", wanted, 1) + skip
        read = _read(options, {key: path for key, (_, path) in files.items()}, rescaled, needed)
        understood = {key: describe(files[key][1], trace) for key, trace in read.items()}
        traces, slos = _by_own_class(files, read), {}
    else:
        options.requests = DEMO_REQUESTS if options.requests is None else options.requests
        made = workload.demo_traces(checks.whole("requests", options.requests, 1, 10**6) + skip)
        traces = {name: workload.within(trace, options.max_len) for name, trace in made.items()}
        understood, slos = {}, dict(workload.DEMO_SLOS)
        for name, trace in traces.items():
            describe(name, trace)

    names = [*traces, *(own for item in traces.items() for own in set(workload.classes(*item)))]
    slos |= _slos(options.slo, list(dict.fromkeys(names)))
    for name, trace in traces.items():
        if name not in slos and trace.slo_ms is None:
            for own in sorted(set(workload.classes(name, trace)) - slos.keys())[:10]:
                say(f"class {own} has no --slo, so all its requests count as met")
    return Traffic(traces, slos, understood)


def _slos(texts: list[str], classes: list[str]) -> dict[str, Slo]:
    given: dict[str, dict[str, float]] = {}
    for text in texts:
        name, _, terms = text.rpartition(":")
        if (name := name or "default") not in classes:
            raise ValueError(f"--slo {text}: the classes are {', '.join(classes[:10])}")
        for kind, value in pairs("--slo", terms, ("e2e", "ttft", "tpot")).items():
            given.setdefault(name, {})[f"{kind}_ms"] = number(f"--slo {kind}", value)
    return {name: Slo(**terms) for name, terms in given.items()}


def _read(
    options: argparse.Namespace, files: dict[str, str], rescaled: bool, needed: int | None
) -> dict[str, Trace]:
    """No more of a file is read than gives the `needed` requests."""
    columns = {
        name: pairs("--columns", text, (*ROLES, IGNORE))
        for name, text in _by_class("--columns", options.columns, files).items()
    }
    units = _by_class("--time-unit", options.time_unit, files)
    if wrong := set(units.values()) - UNITS_MS.keys():
        raise ValueError(f"--time-unit: {wrong.pop()!r} is not one of {', '.join(UNITS_MS)}")
    for rows in rows_to_try(needed if all(map(os.path.isfile, files.values())) else None):
        read = read_traces(files, columns, units, rescaled, rows)
        traces = {name: workload.within(trace, options.max_len) for name, trace in read.items()}
        if all(has_enough(trace, needed) for trace in traces.values()):
            break
    return traces


def _by_own_class(files: dict[str, tuple[str, str]], read: dict[str, Trace]) -> dict[str, Trace]:
    """Only our own request logs are known to share a clock, so only they may share a class."""
    traces = {}
    for name in dict.fromkeys(name for name, _ in files.values()):
        parts = [trace for key, trace in read.items() if files[key][0] == name]
        formats = {part.understood and part.understood.format for part in parts}
        if len(parts) > 1 and formats != {REQUEST_LOG}:
            raise ValueError(f"two traces have the class {name!r}; write each as CLASS=TRACE")
        traces[name] = merged(parts)[0] if len(parts) > 1 else parts[0]
    return traces


def describe(path: str, trace: Trace) -> dict[str, Any]:
    """Say how a file was understood, and return the same for a JSON report."""
    for reason, count in trace.skipped.items():
        say(f"{path}: skipped {count:,} row{'s' * (count != 1)} {reason}")
    if not (understood := trace.understood) or not (count := len(trace.at_ms)):
        return {}
    unit, timed = understood.time_unit, "time" in understood.columns
    span = float(trace.at_ms[-1] - trace.at_ms[0]) / 1000 if unit else None
    rate = count / span if span else None
    clock = f"times {'as' if unit == DATES else 'in'} {unit}" if unit else "times of no known unit"
    parts = [
        f"{understood.format} ({', '.join(f'{k}={v}' for k, v in understood.columns.items())})",
        clock if timed else "no times, so arrivals are Poisson",
        f"{'' if understood.whole else 'its first '}{count:,} requests"
        + (f" over {span:.6g} s, {rate:.3g} a second" if span else ""),
        *([f"blocks of {understood.block_tokens} tokens"] if understood.block_tokens else []),
        *(["SLOs from its own columns"] if trace.slo_ms is not None else []),
    ]
    say(f"{path}: {'; '.join(parts)}")
    figures = {"requests": count, "span_s": span, "rate": rate, "skipped": trace.skipped}
    return understood._asdict() | figures


def _by_class(flag: str, given: list[str], files: Mapping[str, str]) -> dict[str | None, str]:
    """None stands for every class."""
    texts: dict[str | None, str] = {}
    for text in given:
        name, colon, _ = text.partition("=")[0].rpartition(":")
        if colon and name not in files:
            raise ValueError(f"{flag} {text}: the classes are {', '.join(files) or 'generated'}")
        texts[name if colon else None] = text[len(name + colon) :]
    return texts


def number(flag: str, text: str) -> float:
    try:
        return checks.real(flag, float(text))
    except ValueError:
        raise ValueError(f"{flag} must be a number that is not negative, not {text!r}") from None


def print_report(reports: Mapping[str, Mapping[str, Any]]) -> None:
    classes = list(next(iter(reports.values()))["class_attainment"])
    planned = any(report.get("plans") for report in reports.values())
    times = {"mean_e2e_ms": "mean e2e (s)", "p99_e2e_ms": "p99 (s)"}
    times["longest_wait_ms"] = "longest wait (s)"
    header = ["policy", "G (1/s)", "attainment", *classes, *times.values(), "finished"]
    cached = any(report.get("cache_hit_rate") for report in reports.values())
    evicted = any(report.get("evictions") for report in reports.values())
    rows = [
        [
            name,
            f"{report['g']:.4g}",
            *(f"{x:.1%}" for x in (report["attainment"], *report["class_attainment"].values())),
            *(f"{report[key] / 1000:.2f}" for key in times),
            f"{report['finished']}/{report['requests']}",
            *([f"{report['cache_hit_rate']:.0%}"] if cached else []),
            *([report["evictions"]] if evicted else []),
            *([f"{report['median_planning_ms']:.2f}"] if planned else []),
        ]
        for name, report in reports.items()
    ]
    header += ["cache hits"] * cached + ["evictions"] * evicted
    print_table(header + ["ms a plan"] * planned, rows)


def pairs(flag: str, text: str, allowed: tuple[str, ...]) -> dict[str, str]:
    found = {}
    for item in text.split(","):
        key, equals, value = item.partition("=")
        if not equals or key.strip().lower() not in allowed:
            raise ValueError(
                f"{flag}: {item!r} is not one of {', '.join(k + '=' for k in allowed)}"
            )
        found[key.strip().lower()] = value.strip()
    return found
