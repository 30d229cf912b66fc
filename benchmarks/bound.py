"""The bound on waiting, and G beside FCFS's, over random engines, lengths, SLOs and loads."""

import sys
from pathlib import Path

import numpy as np
from common import arguments, in_parallel

from gpusa.simulation.run import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_traffic import draw


def figures(seed):
    """(the longest wait's share of the bound, G over FCFS's, the attainment weight)."""
    arrivals, setup = draw(seed)
    ours, fcfs = (simulate(arrivals, policy, setup) for policy in ("anneal", "fcfs"))
    bound_ms = setup.options.max_wait_ms + 3 * fcfs["longest_wait_ms"]
    gain = (ours["g"] + 1e-9) / (fcfs["g"] + 1e-9)
    return ours["longest_wait_ms"] / bound_ms, gain, setup.options.attainment_weight


if __name__ == "__main__":
    options = arguments(__doc__, first=10_000, runs=1000)
    seeds = range(options.first, options.first + options.runs)
    shares, gains, weights = np.array(in_parallel(figures, seeds)).T
    gains = gains[weights == 1]
    print(f"{(shares > 1).sum()} of {len(shares)} runs pass the bound")
    print(f"The longest wait is at most {shares.max():.2f} of it")
    print(f"G over FCFS's, in the {len(gains)} runs with a weight of 1:")
    below = (gains < 0.97).mean()
    print(f"median {np.median(gains):.2f}, under 0.97 in {below:.1%}, at worst {gains.min():.2f}")
