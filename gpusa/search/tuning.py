"""Sweep the search's settings on one queue."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from gpusa.plan import Plan
from gpusa.settings import Settings


def grid(
    chains: Sequence[int], temperatures: Sequence[int], exchange_steps: Sequence[int]
) -> list[Settings]:
    """The distinct combinations: a ladder needs a chain a rung, and one rung has no exchange."""
    return [
        Settings(count, rungs, steps)
        for count in sorted(set(chains))
        for rungs in sorted(set(temperatures))
        for steps in (sorted(set(exchange_steps)) if rungs > 1 else [None])
        if rungs <= count
    ]


def sweep(
    candidates: Sequence[Settings], seeds: int, plan: Callable[[Settings, int], Plan]
) -> list[dict[str, Any]]:
    """Each candidate with the mean, spread and range of its G.

    Seeds are the outer loop, so that a slow spell of the machine falls on all candidates alike.
    """
    by_seed = [[plan(settings, seed).g for settings in candidates] for seed in range(seeds)]
    return [
        asdict(settings)
        | {
            "g": statistics.fmean(g),
            "g_std": statistics.pstdev(g),
            "g_min": min(g),
            "g_max": max(g),
        }
        for settings, g in zip(candidates, zip(*by_seed, strict=True), strict=True)
    ]
