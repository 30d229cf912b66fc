"""The logs of several engines of one kind, as one log that a single engine could have made."""

from collections.abc import Sequence

import numpy as np

from gpusa.readers import traces
from gpusa.readers.formats import REQUEST_LOG
from gpusa.readers.logs import LIMITS, Log


def by_engine(logs: Sequence[Log]) -> list[Log]:
    """Each file is an engine's, unless its rows name theirs. Our own request logs share a clock,
    so an engine's may be in several files; of those, only vLLM's own decisions count."""
    ours = [log for log in logs if _is_ours(log)]
    whole = [log for log in logs if not _is_ours(log)]
    if ours:
        log = _merged(ours)
        if not (observed := log.about["mode"] == "observe").any():
            raise ValueError('a fit needs requests that were logged under "mode": "observe"')
        whole.append(log.take(observed))
    engines = ((log, log.about["engine"]) for log in whole)
    return [log.take(names == name) for log, names in engines for name in dict.fromkeys(names)]


def one_after_another(logs: Sequence[Log], count: int) -> Log:
    """The first requests of each, `count` in all, with the engine long idle in between."""
    parts, began_ms = [], 0.0
    for place, log in enumerate(sorted(logs, key=lambda log: len(log.e2e_ms))):
        part = log.take(slice(count // (len(logs) - place)))
        count -= len(part.e2e_ms)
        if len(part.e2e_ms):
            at_ms = part.trace.at_ms - part.trace.at_ms[0]
            seen = np.stack((part.ttft_ms, part.e2e_ms))
            moments, trace = at_ms + seen, part.trace._replace(at_ms=at_ms, began_ms=began_ms)
            if place < len(logs) - 1:  # `fit` itself finds whether the last one was cut off
                seen[moments > np.fmax(moments[0], at_ms).max()] = np.nan
            parts.append(Log(trace, *seen))
            began_ms += 10 * np.nanmax(moments, initial=at_ms[-1])
    return _merged(parts)


def limits(logs: Sequence[Log]) -> dict[str, int]:
    """Those that the logs state. A KV cache's size varies by start, and the least counts."""
    found = {}
    for name in LIMITS:
        stated = {text for log in logs for text in log.about[name]}
        if values := {int(text) for text in stated if text.isdecimal() and len(text) < 16}:
            if len(values) > 1 and name != "kv_tokens":
                raise ValueError(f"the logs differ in {name} ({sorted(values)}); fit them apart")
            found[name] = min(values)
    return found


def _is_ours(log: Log) -> bool:
    return bool(log.trace.understood and log.trace.understood.format == REQUEST_LOG)


def _merged(logs: Sequence[Log]) -> Log:
    trace, order = traces.merged([log.trace for log in logs])
    ttft, e2e = (np.concatenate([log[k] for log in logs])[order] for k in (1, 2))
    about = {k: np.concatenate([log.about[k] for log in logs])[order] for k in logs[0].about}
    return Log(trace, ttft, e2e, about)
