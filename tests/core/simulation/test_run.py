import io
import json

import numpy as np
import pytest
from gpusa_kernels.engine.rivals import POLICIES

from gpusa import LatencyModel
from gpusa.online import Options, Slo, Step
from gpusa.readers.traces import Trace
from gpusa.simulation import workload
from gpusa.simulation.run import Setup, simulate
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
        Setup(slots=16, kv_tokens=4100, token_budget=256, admit_only=True),
    ],
    ids=["tight memory", "batched", "three instances", "admit only"],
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
    arrivals = demo(2000, 4.5)
    fcfs, sjf, anneal = (simulate(arrivals, name, Setup()) for name in ("fcfs", "sjf", "anneal"))
    keen = simulate(arrivals, "anneal", Setup(Options(attainment_weight=8)))
    assert anneal["g"] > 1.05 * max(sjf["g"], fcfs["g"])
    assert keen["attainment"] > anneal["attainment"] + 0.05
    assert keen["mean_e2e_ms"] > 1.05 * anneal["mean_e2e_ms"]


def test_with_no_slos_the_throughput_at_saturation_is_kept():
    slos = dict.fromkeys(workload.DEMO_SLOS, Slo())
    arrivals = workload.mix(workload.demo_traces(300), slos, 300, 1000)
    ours, stock = (simulate(arrivals, policy, Setup()) for policy in ("anneal", "fcfs"))
    assert stock["seconds"] / ours["seconds"] > 0.98
    assert ours["mean_e2e_ms"] < 0.95 * stock["mean_e2e_ms"]


def test_a_wrong_starting_model_costs_little(model, tmp_path):
    LatencyModel(*(tuple(c / 20 for c in part) for part in (model.prefill, model.decode))).save(
        path := tmp_path / "m"
    )
    right, learning, stuck = (
        simulate(demo(300, 5), "anneal", Setup(options, "qwen2.5-7b-2xv100"))["g"]
        for options in (
            Options(),
            Options(model=str(path)),
            Options(model=str(path), learn_latency=False),
        )
    )
    assert learning > 0.97 * right and learning > stuck


def admitted(arrivals, setup):
    """The order in which shortest first, which goes by predicted lengths, admits them."""
    simulate(arrivals, "sjf", setup, steps_out=(log := io.StringIO()))
    return [k for k, _ in json.loads(log.getvalue().splitlines()[0])["prefill"]]


@pytest.mark.parametrize("error, order", [(None, [0, 1]), (0.0, [1, 0])])
def test_true_lengths_are_hidden_unless_asked_for(error, order):
    arrivals = [Arrival(0, "a", 10, outputs, Slo()) for outputs in (700, 3)]
    assert admitted(arrivals, Setup(length_error=error)) == order


def test_skipped_rows_teach_lengths():
    traces = {
        name: Trace(np.arange(41.0), np.full(41, 10), np.array([seen] * 40 + [true]), {})
        for name, seen, true in (("a", 900, 7), ("b", 7, 900))
    }
    arrivals = workload.mix(traces, {}, skip=80)
    assert admitted(arrivals, Setup()) == [0, 1]
    assert admitted(arrivals, Setup(history=workload.history(traces, 80))) == [1, 0]


def test_earliest_deadline_sees_end_to_end_deadlines():
    slos = Slo(), Slo(ttft_ms=900), Slo(e2e_ms=500), Slo(ttft_ms=2000, e2e_ms=700)
    log = io.StringIO()
    simulate([Arrival(0, "a", 10, 1, slo) for slo in slos], "edf", Setup(), steps_out=log)
    assert [k for k, _ in json.loads(log.getvalue())["prefill"]] == [2, 3, 1, 0]


def test_the_simulator_sheds_as_a_server_does():
    arrivals = demo(400, 30)
    kept, shed = (simulate(arrivals, "anneal", Setup(Options(shed=on))) for on in (False, True))
    assert shed["attainment"] * 400 <= shed["finished"] < kept["finished"] == 400
    assert shed["longest_wait_ms"] < 0.8 * kept["longest_wait_ms"]


@pytest.mark.parametrize(
    "policy, alpha_ms, order",
    [
        ("edf", 8, [1, 2, 0, 3]),
        ("qoserve", 8, [0, 2, 3, 1]),
        ("qoserve", 0, [2, 0, 3, 1]),
        ("scorpio", 8, [2, 3, 1, 0]),
    ],
)
def test_published_orders(policy, alpha_ms, order):
    slos = Slo(ttft_ms=350), Slo(ttft_ms=10), Slo(ttft_ms=300), Slo(e2e_ms=30_000)
    arrivals = [
        Arrival(0, "a", n, 1, slo) for n, slo in zip((1000, 100, 2000, 100), slos, strict=True)
    ]
    setup = Setup(token_budget=8192, qoserve_alpha_ms=alpha_ms)
    simulate(arrivals, policy, setup, steps_out=(log := io.StringIO()))
    assert [k for k, _ in json.loads(log.getvalue())["prefill"]] == order


def test_rate_rescales_the_traces_own_pattern():
    traces = workload.demo_traces(50)
    arrivals = workload.mix(traces, {}, 21, rate=3, skip=10)
    chat = np.array([a.at_ms for a in arrivals if a.task_class == "chat"])
    own = traces["chat"].at_ms[5:15] - traces["chat"].at_ms[5]
    assert len(arrivals) == 21 and chat == pytest.approx(own / own[-1] * 7000)
