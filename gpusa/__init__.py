"""SLO-aware ordering and batching of LLM requests. The names here are the supported interface."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpusa.annealer import Annealer, schedule
    from gpusa.engine import Engine
    from gpusa.instance import Instance
    from gpusa.latency import LatencyModel
    from gpusa.objective import evaluate
    from gpusa.online.planner import Admission, Planner
    from gpusa.plan import Plan
    from gpusa.queue import Queue
    from gpusa.settings import Settings

__all__ = [
    "Admission",
    "Annealer",
    "Engine",
    "Instance",
    "LatencyModel",
    "Plan",
    "Planner",
    "Queue",
    "Settings",
    "evaluate",
    "schedule",
]

# Each loads when it is first used, so that `gpusa --help` need not wait for torch.
_HOMES = {
    **{"Annealer": "annealer", "schedule": "annealer", "evaluate": "objective", "Engine": "engine"},
    **{"Admission": "online.planner", "Planner": "online.planner", "LatencyModel": "latency"},
    **{"Instance": "instance", "Plan": "plan", "Queue": "queue", "Settings": "settings"},
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"gpusa.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and importlib.util.find_spec(f"gpusa.{name}"):
        return importlib.import_module(f"gpusa.{name}")
    raise AttributeError(f"module 'gpusa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
