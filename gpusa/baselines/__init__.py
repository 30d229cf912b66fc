"""Plans to compare with. Each takes (queue, model, max_batch) and returns a `Plan`."""

from gpusa.baselines.exhaustive import exact
from gpusa.baselines.heuristics import edf, fcfs, sjf
from gpusa.baselines.paper import classic

__all__ = ["classic", "edf", "exact", "fcfs", "sjf"]
