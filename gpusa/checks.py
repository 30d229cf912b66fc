"""Checks on what callers pass in. Each raises a ValueError with the name and the cause."""

import math
import operator
import os
import reprlib
from datetime import timedelta
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

MAX_TOKENS = 10**9
MAX_MS = 1e15
_MS = np.timedelta64(1, "ms")


class RowError(ValueError):
    """A bad value in one row, so that a file reader can restate where it stood."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"row {row}, column {column}: {cause}")
        self.row, self.column, self.cause = row, column, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return RowError, (self.row, self.column, self.cause)


class WrongType(TypeError, ValueError):
    """Also a ValueError, which is what callers have been told to catch."""

    @classmethod
    def of(cls, name: str, wanted: str, value: Any) -> "WrongType":
        return cls(f"{name} must be {wanted}, not {reprlib.repr(value)}")


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise WrongType.of(name, f"a gpusa.{kind.__name__}", value)
    return value


def path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise WrongType.of(name, "a file's path", value)
    return os.fspath(value)


def in_ms(name: str, value: Any) -> Any:
    """A duration as milliseconds, if the name asks for those; any other value as it is."""
    if not isinstance(value, timedelta | np.timedelta64):
        return value
    if not name.endswith("_ms"):
        raise WrongType.of(name, "a number", value)
    return value / (timedelta(milliseconds=1) if isinstance(value, timedelta) else _MS)


def whole(name: str, value: Any, low: int, high: int = 2**62) -> int:
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        span = f"from {low} to {high:,}" if high < 2**62 else f"of at least {low}"
        if number is None:
            raise WrongType.of(name, f"a whole number {span}", value)
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return number


def real(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    value = in_ms(name, value)
    wrong_type = isinstance(value, bool) or not isinstance(value, Real)
    if wrong_type or not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        if wrong_type:
            raise WrongType.of(name, f"a number {span}", value)
        raise ValueError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def weight(value: Any) -> float:
    return real("attainment_weight", value, 0, 100)


def numbers(name: str, values: Any, missing: float = math.nan) -> Array:
    """A float64 copy of a scalar, list, array, tensor or pandas column, with `missing` in place of
    None, and durations in milliseconds."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    elif hasattr(values, "isna") and values.ndim == 1:  # pandas has made each None a NaN or a NaT
        values = np.where(values.isna(), None, values.astype(object))
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mO":
            plain = [missing if v is None else in_ms(name, v) for v in array.flat]
            array = np.array(plain).reshape(array.shape)
        if array.dtype.kind in "Mc":
            raise TypeError(f"these are of type {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise WrongType(f"{name} must hold numbers: {error}") from None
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
