"""SLO-aware ordering and batching of LLM requests. The names here are the supported interface."""

from gpusa.annealer import Annealer, schedule
from gpusa.latency import LatencyModel
from gpusa.objective import evaluate
from gpusa.plan import Plan
from gpusa.queue import Queue
from gpusa.settings import Settings

__all__ = ["Annealer", "LatencyModel", "Plan", "Queue", "Settings", "evaluate", "schedule"]
