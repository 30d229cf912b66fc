"""A long queue follows the annealer."""

import numpy as np
import pytest

from gpusa import Planner, Queue
from gpusa.online import Options, Slo
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival, Prefix

MODEL = "llama-70b-4xh100"
SETUP = Setup(Options(model=MODEL), slots=64, token_budget=4096, kv_tokens=60_000, length_error=0)


def questions(count, slo):
    rng = np.random.default_rng(0)
    prefixes = (Prefix("", (str(document),), 8000) for document in rng.integers(0, 40, count))
    return [Arrival(0.0, "batch", 8100, int(rng.integers(5, 60)), slo, own) for own in prefixes]


def test_the_simulator_prefills_each_document_about_once():
    arrivals = questions(600, Slo(e2e_ms=1e6))
    ours, fcfs = (simulate(arrivals, policy, SETUP) for policy in ("anneal", "fcfs"))
    ideal = simulate(sorted(arrivals, key=lambda a: a.prefix), "fcfs", SETUP)
    assert 0 < ours["plans"] < 10 and ours["attainment"] == 1
    assert ours["g"] > ideal["g"] > 3 * fcfs["g"]


def test_an_urgent_arrival_passes_the_plan():
    chats = [Arrival(2000.0 * k, "chat", 300, 20, Slo(ttft_ms=2000)) for k in range(1, 10)]
    report = simulate(questions(600, Slo()) + chats, "anneal", SETUP)
    assert report["plans"] and report["attainment"] == 1


@pytest.mark.parametrize("count, slo", [(100, Slo()), (600, Slo(ttft_ms=20_000))])
def test_a_short_or_an_interactive_queue_is_left_to_the_step_rule(count, slo):
    assert simulate(questions(count, slo), "anneal", SETUP)["plans"] == 0


def test_a_planned_request_is_not_starved_by_cheaper_arrivals():
    costly = [Arrival(0.0, "batch", 4000, 50, Slo())] * 200
    cheap = [Arrival(40.0 * k, "batch", 500, 10, Slo()) for k in range(12_000)]
    ours, fcfs = (simulate(costly + cheap, policy, SETUP) for policy in ("anneal", "fcfs"))
    assert ours["plans"] and ours["longest_wait_ms"] <= 60_000 + 3 * fcfs["longest_wait_ms"]


def test_the_planner_follows_prefixes_and_requests_that_come_and_go():
    def changes(ids, now_ms):
        queue = Queue(np.full(len(ids), 8100), 20, ids=ids, prefix=ids % 30, prefix_len=8000)
        order = planner.plan(queue, now_ms=now_ms).order.numpy()
        assert sorted(order) == list(range(len(ids)))
        return np.count_nonzero(np.diff(ids[order] % 30))

    planner = Planner(MODEL, 8, max_wait_ms=1e9)
    assert changes(np.arange(300), 0) == 299 and changes(np.arange(300), 0) == 29
    assert changes(np.arange(100, 500), 0) > 200 and changes(np.arange(100, 500), 0) == 29
