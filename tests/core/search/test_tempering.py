import torch

from gpusa.search.tempering import SPAN, Ladder


def test_low_energies_sink_to_the_cold_end():
    energy = torch.tensor([[0.0, 1e3, 2e3, 3e3, 5.0]])
    ladder = Ladder(energy, 4, seed=0)
    for _ in range(4):
        ladder.exchange(energy)
    assert ladder.holder.tolist() == [[[3, 2, 1, 0]]]
    assert (ladder.heat()[0, :4].diff() > 0).all() and ladder.heat()[0, 4] == 1


def test_rungs_crowd_where_swaps_are_refused():
    energy = torch.tensor([[1e3, 1e3, 0.0, 0.0]])
    ladder = Ladder(energy, 4, seed=0)
    for _ in range(20):
        ladder.exchange(energy)
    gaps = ladder.gaps.flatten()
    assert gaps[1] < 0.3 * gaps[0] and torch.isclose(gaps.sum(), torch.tensor(SPAN))
