"""The prefix cache, and the turns of a session."""

import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online import Slo
from gpusa.simulation.run import Setup, latencies
from gpusa.simulation.workload import Arrival, Prefix

MODEL = LatencyModel((1, 0, 0, 10), (0, 0, 0, 10))  # a step: 10 ms, and 1 for each prompt token


def prompts(*texts, **setup):
    """Tokens prefilled for prompts that come one at a time; each letter is a block of 100."""
    arrivals = [
        Arrival(1e4 * k, "a", 100 * len(text), 2, Slo(), Prefix("", tuple(text), 100))
        for k, text in enumerate(texts)
    ]
    return (latencies(arrivals, MODEL, Setup(**setup))[0] - 10).tolist()


def test_only_a_common_start_is_reused():
    assert prompts("abc", "abd", "xbc", "abc") == [300, 100, 300, 1]
    assert prompts("abc", "abd", prefix_cache=False) == [300, 300]


def test_a_full_cache_forgets_the_ends_of_its_oldest_prompts():
    assert prompts("abc", "xyz", "abcd", kv_tokens=550)[2] == 200


@pytest.mark.parametrize("instances", [1, 2])
def test_a_turn_follows_the_end_of_the_last(instances):
    first, other = (Arrival(at, "a", 90, 11, Slo()) for at in (0, 500))
    turn = first._replace(session="s", delay_ms=400.0)
    arrivals = [first._replace(session="s"), turn, other]
    ttft, e2e = latencies(arrivals, MODEL, Setup(instances=instances, assign="least-loaded"))
    # The turn comes at 600, as `other` ends its prefill. On one engine it slows that stream.
    assert np.allclose(ttft, 100) and e2e[2] == (200 if instances == 2 else 290)
