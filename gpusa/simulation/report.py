"""The figures of one run, simulated or live."""

from typing import Any, NamedTuple

import numpy as np


class Outcomes(NamedTuple):
    """Each has a value for every request."""

    task_class: Any
    e2e_ms: Any  # for a failed request, the time until it failed
    wait_ms: Any  # its longest wait for a token, first or later
    met: Any
    finished: Any


def summarise(outcomes: Outcomes) -> dict[str, Any]:
    classes, e2e, waits, met, finished = map(np.asarray, outcomes)
    return {
        "g": float(1000 * met.sum() / max(e2e.sum(), 1e-9)),
        "attainment": float(met.mean()),
        "mean_e2e_ms": float(e2e.mean()),
        "p99_e2e_ms": float(np.percentile(e2e, 99)),
        "longest_wait_ms": float(waits.max()),
        "finished": int(finished.sum()),
        "requests": len(met),
        "class_attainment": {
            name: float(met[classes == name].mean()) for name in np.unique(classes).tolist()
        },
    }
