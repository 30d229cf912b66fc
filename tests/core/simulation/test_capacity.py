import pytest

from gpusa.simulation.capacity import Curve, least_instances


@pytest.mark.parametrize("guess", [0.05, 6.9, 7.1, 900])
def test_the_crossing_is_found_to_two_percent(guess):
    curve = Curve(lambda rate: 1 - rate / 70, 0.9).search(guess)
    assert 7 / 1.02 <= curve.goodput <= 7 and curve.bounded and curve.dip is None


def test_a_dip_is_passed_and_reported():
    curve = Curve(lambda rate: 0.89 if 5 < rate < 5.6 else 1 - rate / 70, 0.9).search(4.9)
    assert curve.goodput == pytest.approx(7, rel=0.02) and 5 < curve.dip < 5.6


def test_targets_that_always_hold_or_never_do():
    assert Curve(lambda rate: 0.5, 0.9).search(1).goodput == 0
    assert not Curve(lambda rate: 1, 0.9).search(1).bounded


@pytest.mark.parametrize("guess", [1, 12, 13, 5000])
def test_least_instances(guess):
    assert least_instances(lambda count: count >= 13, guess) == 13
    assert least_instances(lambda count: False, guess) is None
