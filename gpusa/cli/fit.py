"""Fit a latency model to a log of finished requests."""

import argparse
import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from gpusa import checks
from gpusa.cli import engine, shared, traffic
from gpusa.cli.shell import print_json, print_table, progress, say
from gpusa.engine import Engine
from gpusa.readers.formats import LOG_ROLES, ROLES
from gpusa.readers.logs import LIMITS, Log, read_log
from gpusa.readers.traces import has_enough, rows_to_try
from gpusa.simulation import fitting, joining, workload
from gpusa.simulation.run import Setup

MOST_REQUESTS = 5000
LOOSE = 0.2  # a coefficient that can move by this share of itself is not determined
POOR, USELESS = 0.1, 0.3  # errors in a mean: one is worth a warning, and the other is not saved
_CAUSES = (
    "Check the engine's limits, that the log has all of each engine's requests, and that it tells "
    "of any prefix cache or speculative decoding"
)
_PREDICTIONS = {
    "idle_ttft_ms": "TTFT of the mean prompt, alone",
    "idle_tpot_ms": "TPOT, alone",
    "half_load_ttft_ms": "mean TTFT at half the log's rate",
    "half_load_e2e_ms": "mean e2e at half the log's rate",
}


def run(options: argparse.Namespace) -> None:
    shared.check_writable(options.out, *options.logs)
    count = checks.whole("--requests", options.requests, fitting.LEAST_REQUESTS, MOST_REQUESTS)
    files = {path: _read(path, options, count) for path in options.logs}
    understood = [traffic.describe(path, log.trace) for path, log in files.items()]
    logs = joining.by_engine(list(files.values()))
    flagged = {name: value for name in LIMITS if (value := getattr(options, name)) is not None}
    limits = Engine(**joining.limits(logs) | flagged)
    setup = Setup(
        slots=limits.max_num_seqs,
        token_budget=limits.max_num_batched_tokens,
        kv_tokens=limits.kv_tokens or math.inf,
    )
    if sum(len(log.e2e_ms) for log in logs) > count:
        say(f"fitting to the first {count:,} requests; --requests sets how many")
    if len(logs) > 1:
        say(f"the requests are those of {len(logs)} engines")
    log = joining.one_after_another(logs, count)
    engine.warm_up(workload.mix({"log": log.trace}, {}), ["fcfs"], setup)
    with progress() as bar:
        fit = fitting.fit(log, setup, partial(bar.advance, bar.add_task("replays", total=None)))
    if (error := fit.own.worst) > USELESS:
        raise ValueError(f"the best fit is {error:.0%} off the log, and was not saved. {_CAUSES}")

    setup = replace(setup, kv_tokens=fit.kv_tokens)
    model = replace(
        fitting.model_of(fit.values),
        max_num_seqs=setup.slots,
        max_num_batched_tokens=setup.token_budget,
        kv_tokens=int(fit.kv_tokens) if fit.kv_tokens < math.inf else 0,
    )
    model.save(options.out)
    report = asdict(model) | _report(log, setup, fit) | {"log": understood[0], "logs": understood}
    for warning in _warnings(report, fit, limits):
        say(warning)
    print_json(report) if options.json else _print(report, fit)
    if max(fit.held_out.worst, error) > POOR:
        say(f"saved as {options.out}, but the fit is poor. {_CAUSES}")
    else:
        say(f"saved with the engine's limits; use it with --model {options.out}")


def _read(path: str, options: argparse.Namespace, count: int) -> Log:
    roles = ROLES + LOG_ROLES
    columns = traffic.pairs("--columns", options.columns, roles) if options.columns else {}
    logs = (read_log(path, columns, options.time_unit, rows) for rows in rows_to_try(count))
    return next(
        log for log in logs if has_enough(log.take(log.about["mode"] != "plan").trace, count)
    )


def _report(log: Log, setup: Setup, fit: fitting.Fit) -> dict[str, Any]:
    def spread(values: Any) -> dict[str, float]:
        return {"value": float(values[0]), "low": float(min(values)), "high": float(max(values))}

    fits = np.array([fit.values, *fit.alike])
    terms = {term.name: spread(fits[:, k]) for k, term in enumerate(fitting.TERMS)}
    predicted = [fitting.predictions(log, setup, values) for values in fits]
    loose = (np.abs(fits - fit.values) > LOOSE * fit.values).any(0)[: fitting.MAIN]
    return {
        "coefficients": terms,
        "undetermined": [fitting.TERMS[k].name for k in np.flatnonzero(loose)],
        "predictions": {name: spread([p[name] for p in predicted]) for name in _PREDICTIONS},
        "held_out_error": fit.held_out._asdict(),
        "whole_log_error": fit.whole._asdict(),
        "error": fit.own._asdict(),
        "cut_off": fit.cut_off,
        "kv_tokens": fit.kv_tokens if fit.kv_tokens < math.inf else None,
    }


def _warnings(report: dict[str, Any], fit: fitting.Fit, limits: Engine) -> list[str]:
    cases = {
        "the log seems to end in mid-traffic, so tokens that came after its last request began "
        "are left out": fit.cut_off,
        f"the log looks limited by a KV cache of about {fit.kv_tokens:,.0f} tokens; "
        "give the true size with --kv-tokens": limits.kv_tokens is None and report["kv_tokens"],
        f"the log does not determine: {', '.join(report['undetermined'])}. "
        "One that has both light and heavy load would narrow the ranges": report["undetermined"],
    }
    return [text for text, applies in cases.items() if applies]


def _print(report: dict[str, Any], fit: fitting.Fit) -> None:
    def figures(spread: dict[str, float]) -> list[str]:
        value, low, high = (f"{x:,.0f}" if x >= 1000 else f"{x:.4g}" for x in spread.values())
        return [value, f"{low} to {high}"]

    terms = [(term, report["coefficients"][term.name]) for term in fitting.TERMS]
    print_table(
        ("coefficient", "fitted", "fits about as well", "meaning"),
        ((term.name, *figures(spread), term.meaning) for term, spread in terms if spread["high"]),
        left="meaning",
    )
    print_table(
        ("predicted (ms)", "fitted", "over those fits"),
        ((text, *figures(report["predictions"][name])) for name, text in _PREDICTIONS.items()),
    )
    print_table(
        ("error of a fit to the first half", "requests", "mean TTFT", "mean e2e", "median request"),
        (
            (name, n, "-" if ttft is None else f"{ttft:+.1%}", f"{e2e:+.1%}", f"{each:.1%}")
            for name, (n, ttft, e2e, each) in (("held out", fit.held_out), ("whole log", fit.whole))
        ),
    )
