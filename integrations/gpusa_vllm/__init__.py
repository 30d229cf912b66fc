"""gpusa inside vLLM.

--scheduler-cls gpusa_vllm.Scheduler    SLO-aware scheduling
--middleware gpusa_vllm.SloHeaders      llm-d's headers
--distributed-executor-backend gpusa_vllm.TimedExecutor    a GPU's step times, without the GPU
"""

import importlib
from typing import Any

# Loaded on demand: every vLLM process imports this package for its metrics plug-in.
_HOMES = {"Scheduler": "scheduler", "SloHeaders": "middleware", "TimedExecutor": "timed"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
