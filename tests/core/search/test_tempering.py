import numpy as np

from gpusa.search.tempering import Ladders, reseeded


def test_low_energies_sink_to_the_cold_end():
    ladders = Ladders(5, 4, np.random.default_rng(0))
    for _ in range(4):
        ladders.exchange(np.array([3e3, 2e3, 1e3, 0, 5]), 1.0)
    assert (np.diff(ladders.heat[:4]) < 0).all() and ladders.heat[4] == 1


def test_a_worse_chain_goes_colder_as_often_as_the_metropolis_test_says():
    rng = np.random.default_rng(0)
    ladders, energies = Ladders(20_000, 2, rng), np.tile([0.0, 0.3], 10_000)
    cold, hot = ladders.heat[:2]
    (
        ladders.exchange(energies, 1.0),
        ladders.exchange(energies, 1.0),
    )  # two rungs swap in one of them
    wanted = np.exp(-0.3 * (1 / cold - 1 / hot) / 0.2)
    assert abs((ladders.heat[1::2] == cold).mean() - wanted) < 0.02


def test_the_worst_chains_go_on_from_the_best():
    parents = reseeded(np.array([5.0, 1, 9, 2, 3, 4, 8, 6]), 0.25, np.random.default_rng(0))
    assert parents.tolist() == [0, 1, 3, 3, 4, 5, 1, 7]
