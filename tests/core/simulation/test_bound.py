"""Nobody waits for a token longer than `max_wait_ms` plus three times FCFS's longest wait."""

from dataclasses import replace

import pytest
from random_traffic import draw

from gpusa.simulation.run import simulate


def share_of_bound(arrivals, policy, setup):
    ours, fcfs = (simulate(arrivals, name, setup) for name in (policy, "fcfs"))
    assert ours["finished"] == len(arrivals)
    return ours["longest_wait_ms"] / (setup.options.max_wait_ms + 3 * fcfs["longest_wait_ms"])


# 576 and 750 starve an unknown class, and 10908 builds up a lag of minutes.
@pytest.mark.parametrize("seed", [*range(60), 576, 750, 10908])
def test_the_bound_holds_over_random_traffic_slos_and_caches(seed):
    arrivals, setup = draw(seed)
    assert share_of_bound(arrivals, "anneal", replace(setup, admit_only=seed % 6 == 5)) <= 1


@pytest.mark.parametrize("policy", ["sjf", "edf", "qoserve", "scorpio"])
@pytest.mark.parametrize("seed", range(5))
def test_the_rivals_keep_the_same_bound(policy, seed):
    arrivals, setup = draw(seed)
    assert share_of_bound(arrivals, policy, setup) <= 1
