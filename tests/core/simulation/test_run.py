import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online import snapshot as col
from gpusa.online.options import Options
from gpusa.online.ticket import Slo
from gpusa.online.timing import Step
from gpusa.simulation import policies, workload
from gpusa.simulation.run import POLICIES, Setup, simulate
from gpusa.simulation.workload import Arrival


def demo(count, rate):
    return workload.mix(workload.demo_traces(count), workload.DEMO_SLOS, count, rate)


def test_one_request_takes_what_the_model_says(model):
    expected = 2 * model.prefill_ms(1, 1000) + model.decode_ms(1, 2000, 9)
    report = simulate([Arrival(5, "a", 2000, 10, Slo())], "fcfs", Setup(token_budget=1000))
    assert report["mean_e2e_ms"] == pytest.approx(expected)


def test_a_prefill_delays_a_running_request(model):
    first = [Step(1, 100, 0, 0), Step(1, 500, 1, 101), Step(0, 0, 1, 102)]
    ends = np.cumsum([step.ms(model) for step in first])
    arrivals = [
        Arrival(0, "a", 100, 3, Slo(tpot_ms=50)),
        Arrival(1, "b", 500, 1, Slo(ttft_ms=ends[1])),
    ]
    report = simulate(arrivals, "fcfs", Setup())
    assert report["mean_e2e_ms"] == pytest.approx((ends[2] + ends[1] - 1) / 2)
    assert report["class_attainment"] == {"a": 0, "b": 1}


def test_the_batched_engine_waits_for_the_slowest(model):
    def alone(size, outputs):
        return model.prefill_ms(size, 100) + model.decode_ms(size, 100, outputs - 1)

    arrivals = [Arrival(0, "a", 100, outputs, Slo()) for outputs in (5, 50, 7)]
    report = simulate(arrivals, "fcfs", Setup(engine="batched", slots=2))
    assert 3 * report["mean_e2e_ms"] == pytest.approx(alone(2, 5) + 2 * alone(2, 50) + alone(1, 7))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "setup",
    [
        Setup(slots=16, kv_tokens=4100, token_budget=256),
        Setup(engine="batched", slots=4, kv_tokens=4100),
        Setup(slots=4, instances=3),
    ],
    ids=["tight memory", "batched", "three instances"],
)
def test_every_request_finishes(policy, setup):
    assert simulate(demo(60, 20), policy, setup)["finished"] == 60


@pytest.mark.parametrize("assign", ["work", "memory", "least-loaded", "round-robin"])
def test_two_instances_share_the_load(assign):
    one, two = (
        simulate(demo(100, 20), "fcfs", Setup(instances=k, assign=assign, kv_tokens=50_000))
        for k in (1, 2)
    )
    assert two["mean_e2e_ms"] < 0.7 * one["mean_e2e_ms"]


def test_anneal_leads_under_load_and_weight_buys_attainment():
    arrivals = demo(500, 7)
    fcfs, sjf, anneal = (simulate(arrivals, name, Setup()) for name in ("fcfs", "sjf", "anneal"))
    keen = simulate(arrivals, "anneal", Setup(Options(attainment_weight=8)))
    assert anneal["g"] > sjf["g"] > fcfs["g"] and keen["attainment"] > anneal["attainment"]


def test_a_wrong_starting_model_costs_little(model, tmp_path):
    LatencyModel(*(tuple(c / 20 for c in part) for part in (model.prefill, model.decode))).save(
        path := tmp_path / "m"
    )
    right, learning, stuck = (
        simulate(demo(300, 6), "anneal", Setup(options, "qwen2.5-7b-2xv100"))["g"]
        for options in (
            Options(),
            Options(model=str(path)),
            Options(model=str(path), learn_latency=False),
        )
    )
    assert learning > 0.97 * right and learning > stuck


@pytest.mark.parametrize("error", [None, 0.0])
def test_true_lengths_are_hidden_unless_asked_for(error):
    seen = []
    arrivals = [Arrival(0, "a", 10, outputs, Slo()) for outputs in (3, 700)]
    simulate(
        arrivals,
        lambda s: seen.append(s.remaining(s.waiting)) or policies.fcfs(s),
        Setup(length_error=error),
    )
    assert np.array_equal(*seen[0]) if error is None else seen[0][:, 0].tolist() == [3, 700]


@pytest.mark.parametrize(
    "policy, order",
    [
        (policies.edf, [1, 2, 0, 3]),
        (policies.qoserve(8), [0, 2, 3, 1]),
        (policies.qoserve(0), [2, 0, 3, 1]),
        (policies.scorpio, [2, 3, 1, 0]),
    ],
)
def test_published_orders(model, policy, order):
    table = np.zeros((4, col.COLUMNS))
    table[:, [col.SLO_E2E, col.SLO_TTFT, col.SLO_TPOT, col.CAP]] = 1e30
    table[:, col.INPUT], table[:, col.HINT] = [1000, 100, 2000, 100], 10
    table[:3, col.SLO_TTFT], table[3, col.SLO_E2E] = [400, 10, 300], 30_000
    snapshot = col.Snapshot(
        table[:0], table, table[:0], np.ones((1, 128)), model, col.Capacity(8, 2048), 1e9, (0, 0)
    )
    assert policy(snapshot).order.tolist() == order


def test_rate_rescales_the_traces_own_pattern():
    traces = workload.demo_traces(50)
    arrivals = workload.mix(traces, {}, 21, rate=3, skip=10)
    chat = np.array([a.at_ms for a in arrivals if a.task_class == "chat"])
    own = traces["chat"].at_ms[5:15] - traces["chat"].at_ms[5]
    assert len(arrivals) == 21 and chat == pytest.approx(own / own[-1] * 7000)
