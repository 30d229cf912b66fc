import numba
import numpy as np
import pytest
from gpusa_kernels.cpu.vectors import first_lowest, loader, maximum, minimum, store, where

load = loader(8)


@numba.njit
def arithmetic(table, number):
    a, b = load(table, 0, 1), load(table, 1, 2)
    store(table, 2, 1, where((a < b) & (a != number), maximum(a, 1) * b, number - minimum(a, b)))
    store(table, 3, 0, where(number <= b, 7, a + b))


@numba.njit
def cheapest(table):
    return first_lowest(load(table, 0, 0), load(table, 1, 0) != 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
def test_vectors_compute_as_numpy_does_and_touch_only_their_lanes(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        table = rng.integers(-4, 5, (4, 10)).astype(dtype)
        expected, a, b = table.copy(), table[0, 1:9], table[1, 2:]
        expected[2, 1:9] = np.where((a < b) & (a != 2), np.maximum(a, 1) * b, 2 - np.minimum(a, b))
        expected[3, :8] = np.where(b >= 2, 7, a + b)
        arithmetic(table, 2.0)
        assert table.tolist() == expected.tolist()


def test_the_first_lowest_is_a_lane_of_the_mask_whatever_the_values():
    rng = np.random.default_rng(0)
    for turn in range(400):
        values = rng.choice([-1, 0, 2, *[np.inf, -np.inf, np.nan] * (turn % 2)], 8)
        mask = rng.permutation(8) <= rng.integers(8)
        lane = cheapest(np.array([values, mask], np.float32))
        assert mask[lane]
        assert turn % 2 or lane == np.where(mask, values, np.inf).argmin()
