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
from gpusa.readers.formats import LOG_ROLES, ROLES
from gpusa.readers.logs import Log, read_log
from gpusa.simulation import fitting, workload
from gpusa.simulation.run import Setup

MOST_REQUESTS = 5000
LOOSE = 0.2  # a coefficient that can move by this share of itself is not determined
POOR = 0.1  # an error in a mean beyond this is worth a warning
_PREDICTIONS = {
    "idle_ttft_ms": "TTFT of the mean prompt, alone",
    "idle_tpot_ms": "TPOT, alone",
    "half_load_ttft_ms": "mean TTFT at half the log's rate",
    "half_load_e2e_ms": "mean e2e at half the log's rate",
}


def run(options: argparse.Namespace) -> None:
    shared.check_writable(options.out, options.log)
    count = checks.whole("--requests", options.requests, fitting.LEAST_REQUESTS, MOST_REQUESTS)
    kv_tokens = math.inf if options.kv_tokens is None else options.kv_tokens
    setup = Setup(
        slots=options.max_num_seqs, token_budget=options.max_num_batched_tokens, kv_tokens=kv_tokens
    )
    columns = (
        traffic.pairs("--columns", options.columns, ROLES + LOG_ROLES) if options.columns else {}
    )
    log = read_log(options.log, columns, options.time_unit)
    understood = traffic.describe(options.log, log.trace)
    if len(log.e2e_ms) > count:
        say(f"fitting to the first {count:,} requests; --requests sets how many")
        log = Log(log.trace.take(slice(count)), log.ttft_ms[:count], log.e2e_ms[:count])
    engine.warm_up(workload.mix({"log": log.trace}, {}), ["fcfs"], setup)
    with progress() as bar:
        fit = fitting.fit(log, setup, partial(bar.advance, bar.add_task("replays", total=None)))
    setup = replace(setup, kv_tokens=fit.kv_tokens)
    fitting.model_of(fit.values).save(options.out)

    report = _report(log, setup, fit) | {"log": understood}
    for warning in _warnings(report, fit, options):
        say(warning)
    print_json(report) if options.json else _print(report, fit)
    limit = f" --kv-tokens {fit.kv_tokens:.0f}" if fit.kv_tokens < math.inf else ""
    say(
        f"saved; use it with --model {options.out} --max-num-seqs {setup.slots} "
        f"--max-num-batched-tokens {setup.token_budget}{limit}"
    )


def _report(log: Log, setup: Setup, fit: fitting.Fit) -> dict[str, Any]:
    def spread(values: Any) -> dict[str, float]:
        return {"value": float(values[0]), "low": float(min(values)), "high": float(max(values))}

    fits = np.array([fit.values, *fit.alike])
    terms = {term.name: spread(fits[:, k]) for k, term in enumerate(fitting.TERMS)}
    predicted = [fitting.predictions(log, setup, values) for values in fits]
    loose = (np.abs(fits - fit.values) > LOOSE * fit.values).any(0)[: fitting.MAIN]
    return asdict(fitting.model_of(fit.values)) | {
        "coefficients": terms,
        "undetermined": [fitting.TERMS[k].name for k in np.flatnonzero(loose)],
        "predictions": {name: spread([p[name] for p in predicted]) for name in _PREDICTIONS},
        "held_out_error": fit.held_out._asdict(),
        "whole_log_error": fit.whole._asdict(),
        "cut_off": fit.cut_off,
        "kv_tokens": fit.kv_tokens if fit.kv_tokens < math.inf else None,
    }


def _warnings(report: dict[str, Any], fit: fitting.Fit, options: argparse.Namespace) -> list[str]:
    cases = {
        "the log seems to end in mid-traffic, so tokens that came after its last request began "
        "are left out": fit.cut_off,
        f"the log looks limited by a KV cache of about {fit.kv_tokens:,.0f} tokens; "
        "give the true size with --kv-tokens": options.kv_tokens is None and report["kv_tokens"],
        f"the log does not determine: {', '.join(report['undetermined'])}. "
        "One that has both light and heavy load would narrow the ranges": report["undetermined"],
        "the fit is poor. Check the engine's limits, that the log has all of one engine's "
        "requests, and that no prefix cache or speculative decoding was at work": (
            max(abs(fit.held_out.mean_ttft or 0), abs(fit.held_out.mean_e2e)) > POOR
        ),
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
