"""How long an engine takes."""

import itertools
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpusa import checks, stored
from gpusa.checks import Array

DEFAULT_PRESET = "qwen2.5-7b-2xv100"
# The fit of Huang et al. (arXiv 2504.14966), made below 2k tokens.
PRESETS = {DEFAULT_PRESET: ((0.1, 5.7, 0.01, 43.67), (0.0002, 0.275, 0.00088, 15.85))}
_FORMAT = "gpusa-latency-model", 1

Coefficients = tuple[float, float, float, float]


@dataclass(frozen=True)
class LatencyModel:
    """Milliseconds for a prefill and for one decoded token, at batch size b and length l.

    Each is `alpha * b * l + beta * b + gamma * l + delta`, given as (alpha, beta, gamma, delta).
    """

    prefill: Coefficients
    decode: Coefficients

    def __post_init__(self) -> None:
        for name in ("prefill", "decode"):
            values = checks.numbers(name, getattr(self, name))
            if values.shape != (4,) or not (np.abs(values) <= 1e9).all():
                raise ValueError(f"{name} must be four finite numbers: alpha, beta, gamma, delta")
            object.__setattr__(self, name, tuple(values.tolist()))

    @classmethod
    def preset(cls, name: str) -> "LatencyModel":
        if name not in PRESETS:
            raise ValueError(f"no preset is named {name!r}; there is {', '.join(PRESETS)}")
        return cls(*PRESETS[name])

    @classmethod
    def fit(
        cls, batch_size: Any, input_len: Any, output_len: Any, prefill_ms: Any, decode_ms: Any
    ) -> "LatencyModel":
        """Least squares on measured runs, one value a run; `decode_ms` covers all its tokens.

        Coefficients are kept from going negative, so no prediction is.
        """
        names = "batch_size", "input_len", "output_len", "prefill_ms", "decode_ms"
        given = batch_size, input_len, output_len, prefill_ms, decode_ms
        try:
            columns = np.broadcast_arrays(*map(np.atleast_1d, map(checks.numbers, names, given)))
        except ValueError as error:
            raise ValueError(f"fit needs one value a run in each argument: {error}") from None
        for name, column in zip(names, columns, strict=True):
            checks.within(name, column, checks.MAX_MS)
        size, inputs, outputs, prefill, decode = columns
        if (size < 1).any() or (outputs < 1).any():
            raise ValueError("batch_size and output_len must be at least 1 in every run")
        return cls(
            _fit_plane(size, inputs, prefill),
            _fit_plane(size, inputs + (outputs + 1) / 2, decode / outputs),
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LatencyModel":
        return stored.load(path, *_FORMAT, cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        stored.save(path, *_FORMAT, asdict(self))

    def prefill_ms(self, batch_size: Any, input_len: Any) -> Any:
        fixed, slope = by_size(self.prefill, input_len)
        return fixed + slope * batch_size

    def decode_ms(self, batch_size: Any, input_len: Any, output_len: Any) -> Any:
        """For all `output_len` tokens. The cost is linear in length, so the middle one is mean."""
        fixed, slope = by_size(self.decode, input_len + (output_len + 1) / 2)
        return (fixed + slope * batch_size) * output_len


def by_size(coefficients: Coefficients, length: Any) -> tuple[Any, Any]:
    """The time at this length as (fixed part, slope in batch size)."""
    alpha, beta, gamma, delta = coefficients
    return gamma * length + delta, alpha * length + beta


def resolve(name: str) -> LatencyModel:
    """A preset's name or a file's path, as the command line and configurations give it."""
    if name in PRESETS:
        return LatencyModel.preset(name)
    if not os.path.exists(name):
        raise ValueError(f"model {name!r} is neither a file nor a preset ({', '.join(PRESETS)})")
    return LatencyModel.load(name)


def _fit_plane(size: Array, length: Array, times: Array) -> Coefficients:
    """Non-negative least squares. With four unknowns, trying every support is exact and quick."""
    features = np.stack([size * length, size, length, np.ones_like(size)], 1)
    scale = np.maximum(np.linalg.norm(features, axis=0), 1e-30)
    features = features / scale
    if len(times) < 4 or np.linalg.matrix_rank(features) < 4:
        raise ValueError("fit needs at least four runs, over two batch sizes and two lengths")
    fits = []
    for support in itertools.product((1.0, 0.0), repeat=4):
        weights = np.linalg.lstsq(features * support, times)[0] * support
        if (weights >= 0).all():
            fits.append((np.square(features @ weights - times).sum(), tuple(weights / scale)))
    return min(fits)[1]
