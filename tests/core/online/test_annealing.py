import numpy as np

from gpusa.online import Annealing, Options, Slo, parameters
from gpusa.simulation import workload
from gpusa.simulation.run import Setup, simulate


def play(search, rate, count):
    """(the report, how far each plan's rule is from the start in its furthest coordinate)."""
    points = []

    def policy(snapshot):
        points.append((plan := search(snapshot)).point)
        return plan

    arrivals = workload.mix(workload.demo_traces(count), workload.DEMO_SLOS, count, rate)
    report = simulate(arrivals, policy, Setup())
    return report, np.abs(np.array(points) - parameters.START).max(1)


def test_the_rule_stays_where_there_is_nothing_to_gain():
    report, distances = play(Annealing(Options()), 0.3, 60)
    assert report["attainment"] == 1 and len(distances) > 30 and distances.max() < 0.05


def test_the_rule_moves_under_load_and_comes_back_after_it():
    search = Annealing(Options())
    searched, under_load = play(search, 7, 300)
    assert searched["g"] > 1.03 * play(Annealing(Options(steps=0)), 7, 300)[0]["g"]
    assert under_load[-1] > 0.1 and play(search, 0.3, 120)[1][-1] < under_load[-1] / 2


def test_with_no_slos_the_search_keeps_the_throughput_at_saturation():
    slos = dict.fromkeys(workload.DEMO_SLOS, Slo())
    arrivals = workload.mix(workload.demo_traces(300), slos, 300, 1000)
    ours, stock = (simulate(arrivals, policy, Setup()) for policy in ("anneal", "fcfs"))
    assert stock["seconds"] / ours["seconds"] > 0.98
    assert ours["mean_e2e_ms"] < 0.95 * stock["mean_e2e_ms"]
