"""Checks on what callers pass in. Each raises ValueError with the name and the cause."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_TOKENS = 10**9
MAX_MS = 1e15


class RowError(ValueError):
    """A bad value in one row, so that a file reader can restate where it stood."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"row {row}, column {column}: {cause}")
        self.row, self.column, self.cause = row, column, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return RowError, (self.row, self.column, self.cause)


def whole(name: str, value: Any, low: int, high: int = 2**62) -> int:
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        span = f"from {low} to {high:,}" if high < 2**62 else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return number


def real(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def weight(value: Any) -> float:
    return real("attainment_weight", value, 0, 100)


def numbers(name: str, values: Any, missing: float = math.nan) -> Array:
    """A float64 copy of a scalar, list, array or tensor, with `missing` in place of None."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    elif isinstance(values, list | tuple):
        values = [missing if value is None else value for value in values]
    try:
        array = np.array(missing if values is None else values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.ndim > 1:
        raise ValueError(f"{name} must have one dimension, not shape {array.shape}")
    return array


def within(name: str, values: Array, high: float, *, integral: bool = False) -> None:
    """Refuse the first value that is not in 0..high."""
    good = (values >= 0) & (values <= high)
    if integral:
        good &= values == np.floor(values)
    if good.all():
        return
    row = int(good.argmin())
    value = values[row]
    if math.isnan(value):
        raise RowError(row, name, "the value is missing or NaN")
    cause = "not a whole number" if value <= high else f"over the limit of {high:g}"
    raise RowError(row, name, f"{value:.12g} is {'negative' if value < 0 else cause}")
