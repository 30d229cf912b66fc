"""What a live scheduler reports. Needs prometheus_client, which vLLM and the gateway bring."""

import logging
import threading
import time
from collections import Counter as Tally
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from gpusa_kernels.engine.costs import TERMS, Engine

from gpusa.latency import LatencyModel
from gpusa.online.options import Options
from gpusa.online.request_log import RequestLog
from gpusa.online.sequence import SeqState
from gpusa.online.timing import coefficients, for_steps, from_terms

_SECONDS = 0.00005, 0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 1
_LATENCIES = 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 300
_TPOTS = 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.2, 0.5, 1
OUTCOMES = "no_slo", "met", "missed", "aborted", "shed"  # from best to worst
QUIET_SECONDS = 1.0  # with no part here for this long, a request of several parts is over
MOST_LOGGED = 32  # different faults in what clients send
MODEL_TERMS = *Engine._fields[:TERMS], "drafts", "accepted"


@dataclass
class _Group:
    worst: tuple[SeqState, str, float] | None = None  # the arguments of `left`, for that part
    holds: int = 0
    changed: float = 0.0


class Metrics:
    """One engine's series, in a registry of their own."""

    def __init__(self, engine: str, log: logging.Logger) -> None:
        from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

        self.registry, self._engine, self._log = CollectorRegistry(), engine, log
        self._logged: set[str] = set()
        self._tally: Tally[tuple[str, str]] = Tally()
        self._groups: dict[str, _Group] = {}
        self._lock = threading.Lock()
        self._decisions, self._deciding_s, self._failures = 0, 0.0, 0

        def series(kind: type, name: str, text: str, *labels: str, **more: object) -> Any:
            return kind(f"gpusa_{name}", text, ["engine", *labels], registry=self.registry, **more)

        self._requests = series(Counter, "requests", "Requests that left.", "slo_class", "outcome")
        self._fallbacks = series(Counter, "fallbacks", "Failures in planning.", "cause")
        self._malformed = series(
            Counter, "malformed_slos", "Requests with an unusable SLO."
        ).labels(engine)
        self._planning = series(
            Histogram, "planning_seconds", "The time to decide a step.", buckets=_SECONDS
        ).labels(engine)
        self._limit = series(Gauge, "limit", "Requests that the last decision let run.").labels(
            engine
        )
        self._model = series(Gauge, "latency_model", "A term of the learned model.", "term")
        self._modes, self._mode = series(Gauge, "mode", "1 for the mode in force.", "mode"), "plan"
        self._missed = series(Counter, "missed_slos", "SLOs missed, by kind.", "slo_class", "slo")
        self._ttft, self._tpot, self._lateness = (
            series(Histogram, f"{name}_seconds", text, "slo_class", buckets=buckets)
            for name, text, buckets in (
                ("ttft", "The time to the first token.", _LATENCIES),
                ("tpot", "The mean time for each later token.", _TPOTS),
                ("lateness", "How late a request was, if it missed.", _LATENCIES),
            )
        )
        for cause in ("hook", "predictor", "annealer", "config_file", "request_log"):
            self._fallbacks.labels(engine, cause)

    def request_log(self, options: Options, engine: int) -> RequestLog | None:
        """The one that the options ask for, whose failures count here."""
        failed = partial(self.failed, "request_log", "the request log cannot be written")
        path, most = options.request_log, options.request_log_bytes
        return None if path is None else RequestLog(path, engine, most, failed)

    def in_mode(self, mode: str) -> None:
        for name in ("plan", "observe"):
            self._modes.labels(self._engine, name).set(name == mode)
        self._mode = mode

    def left(self, seq: SeqState, outcome: str, now_ms: float) -> None:
        """A request's parts count once, as the worst of them, when `settle` finds it over."""
        if seq.group is None:
            return self._count(seq, outcome, now_ms)
        with self._lock:
            group = self._groups.setdefault(seq.group, _Group())
            if not group.worst or OUTCOMES.index(outcome) >= OUTCOMES.index(group.worst[1]):
                group.worst = seq, outcome, now_ms

    def hold(self, name: str, change: int) -> None:
        """A group is not over while the changes given for it add up to more than 0."""
        with self._lock:
            group = self._groups.setdefault(name, _Group())
            group.holds, group.changed = group.holds + change, time.monotonic()

    def settle(self, quiet_seconds: float = QUIET_SECONDS) -> None:
        """Count the groups that are over. May be called from any thread."""
        with self._lock:
            since = time.monotonic() - quiet_seconds
            over = [k for k, g in self._groups.items() if g.holds <= 0 and g.changed <= since]
            groups = [self._groups.pop(name) for name in over]
        for group in groups:
            if group.worst:
                self._count(*group.worst)

    def decided(self, seconds: float, limit: int) -> None:
        self._planning.observe(seconds)
        self._limit.set(limit)
        self._decisions, self._deciding_s = self._decisions + 1, self._deciding_s + seconds

    def learned(self, model: LatencyModel) -> None:
        values = *coefficients(model), model.drafts, model.accepted
        for term, value in zip(MODEL_TERMS, values, strict=True):
            self._model.labels(self._engine, term).set(value)

    def malformed(self, fault: str) -> None:
        self._malformed.inc()
        if len(self._logged) < MOST_LOGGED:
            self._once(fault, f"a request has {fault}")

    def failed(self, cause: str, message: str = "", error: BaseException | None = None) -> None:
        self._fallbacks.labels(self._engine, cause).inc()
        self._failures += 1
        if message:
            self._once(cause, message, error)

    def summary(self) -> str:
        """One line of the totals so far. May be called from any thread."""
        tally, parts = dict(self._tally), []
        for name in sorted({name for name, _ in tally}):
            no_slo, met, missed, aborted, shed = (tally.get((name, x), 0) for x in OUTCOMES)
            more = f", {shed} shed" * bool(shed) + f", {no_slo} with no SLO" * bool(no_slo)
            parts.append(f"{name} {met}/{met + missed} ({aborted} aborted{more})")
        each = 1000 * self._deciding_s / max(self._decisions, 1)
        return (
            f"gpusa: SLOs met: {', '.join(parts) or 'none finished'}; "
            f"{self._decisions} decisions, {each:.3f} ms each; {self._failures} fallbacks; "
            f"mode {self._mode}"
        )

    def _count(self, seq: SeqState, outcome: str, now_ms: float) -> None:
        labels, (ttft, e2e) = (self._engine, seq.task_class), seq.times(now_ms)
        if outcome not in ("aborted", "shed"):
            self._ttft.labels(*labels).observe(ttft / 1000)
            if seq.generated >= 2:
                self._tpot.labels(*labels).observe((e2e - ttft) / (seq.generated - 1) / 1000)
        if outcome == "missed":
            late = seq.slo.lateness(ttft, e2e, seq.generated)
            self._lateness.labels(*labels).observe(max(late.values()) / 1000)
            for kind in (kind for kind, ms in late.items() if ms > 0):
                self._missed.labels(*labels, kind).inc()
        self._requests.labels(*labels, outcome).inc()
        with self._lock:
            self._tally[seq.task_class, outcome] += 1

    def _once(self, key: str, message: str, error: BaseException | None = None) -> None:
        if key not in self._logged:
            self._logged.add(key)
            self._log.warning(
                "gpusa: %s (counted from now on, not logged)", message, exc_info=error
            )


def published_model(lines: Iterable[bytes]) -> LatencyModel | None:
    """What `Metrics.learned` has put in these lines of an exposition, if it is whole and usable."""
    from prometheus_client.parser import text_fd_to_metric_families

    ours = (line.decode() for line in lines if line.startswith(b"gpusa_latency_model{"))
    try:
        families = text_fd_to_metric_families(ours)  # type: ignore[arg-type]
        found = {s.labels["term"]: s.value for family in families for s in family.samples}
        found = dict.fromkeys(MODEL_TERMS[-3:], 0.0) | found  # a plain engine may leave these out
        return for_steps(from_terms(*(found[term] for term in MODEL_TERMS)))
    except (LookupError, ValueError):
        return None


def merge(families: Iterable[Any]) -> list[Any]:
    """Several engines' series as one exposition, in which each name may stand only once."""
    merged: dict[str, Any] = {}
    for family in families:
        if merged.setdefault(family.name, family) is not family:
            merged[family.name].samples += family.samples
    return list(merged.values())
