import pytest

from gpusa.simulation.capacity import Curve, Point, is_fair, least_instances


def fair(attainment):
    return lambda rate: Point(attainment(rate), 0.0, True)


@pytest.mark.parametrize("guess", [0.05, 6.9, 7.1, 900])
def test_the_crossing_is_found_to_two_percent(guess):
    curve = Curve(fair(lambda rate: 1 - rate / 70), 0.9).search(guess)
    assert 7 / 1.02 <= curve.goodput <= 7 and curve.bounded and curve.dip is None


def test_a_dip_is_passed_and_reported():
    curve = Curve(fair(lambda rate: 0.89 if 5 < rate < 5.6 else 1 - rate / 70), 0.9).search(4.9)
    assert curve.goodput == pytest.approx(7, rel=0.02) and 5 < curve.dip < 5.6


def test_an_unfair_run_does_not_count():
    def measure(rate):
        return Point(1 - rate / 70, 20_000 * rate, is_fair(20_000 * rate, 60_000, lambda: 10_000))

    assert 4.5 / 1.02 <= Curve(measure, 0.9).search(7).goodput <= 4.5


def test_targets_that_always_hold_or_never_do():
    assert Curve(fair(lambda rate: 0.5), 0.9).search(1).goodput == 0
    assert not Curve(fair(lambda rate: 1), 0.9).search(1).bounded


@pytest.mark.parametrize("guess", [1, 12, 13, 5000])
def test_least_instances(guess):
    assert least_instances(lambda count: count >= 13, guess) == 13
    assert least_instances(lambda count: False, guess) is None
