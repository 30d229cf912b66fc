"""SLO-aware ordering and batching of LLM requests. The names here are the supported interface."""

from gpusa.annealer import Annealer, schedule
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
    "Instance",
    "LatencyModel",
    "Plan",
    "Planner",
    "Queue",
    "Settings",
    "evaluate",
    "schedule",
]
