"""The figures of one run, simulated or live."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    task_class: str
    e2e_ms: float  # for a failed request, the time until it failed
    met: bool
    finished: bool = True


def summarise(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    classes, e2e, met, finished = map(np.array, zip(*outcomes, strict=True))
    return {
        "g": float(1000 * met.sum() / max(e2e.sum(), 1e-9)),
        "attainment": float(met.mean()),
        "mean_e2e_ms": float(e2e.mean()),
        "p99_e2e_ms": float(np.percentile(e2e, 99)),
        "finished": int(finished.sum()),
        "requests": len(outcomes),
        "class_attainment": {
            name: float(met[classes == name].mean()) for name in np.unique(classes).tolist()
        },
    }
