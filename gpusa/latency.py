"""How long an engine takes."""

import itertools
import math
import os
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from gpusa import checks
from gpusa.checks import Array
from gpusa.engine import Engine
from gpusa.readers import stored

DEFAULT_PRESET = "qwen2.5-7b-2xv100"
_FORMAT = "gpusa-latency-model"
# The version of the format that each later field needs.
_ADDED = {"attention": 2, "lag_ms": 2, "lag_steps": 2, "encoder": 3, "drafts": 3, "accepted": 3}
_LIMITS = dict.fromkeys(("max_num_seqs", "max_num_batched_tokens", "kv_tokens"), 4)
MAX_DRAFTS = 256

Coefficients = tuple[float, float, float, float]


class Preset(NamedTuple):
    prefill: Coefficients
    decode: Coefficients
    attention: float = 0.0
    kv_tokens: float = math.inf


def _modelled(fixed: float, a: float, b: float, c: float, e: float, kv_tokens: int) -> Preset:
    """Fitted to step times modelled from the kernel measurements of NVIDIA's aiconfigurator
    (Apache-2.0), and not to a running server."""
    return Preset((a, 0, 0, fixed), (c, b, 0, fixed), e, kv_tokens)


PRESETS = {
    # The fit of Huang et al. (arXiv 2504.14966), made below 2k tokens.
    DEFAULT_PRESET: Preset((0.1, 5.7, 0.01, 43.67), (0.0002, 0.275, 0.00088, 15.85)),
    "llama-3.1-8b-h100": _modelled(6.14, 0.0167, 0.0116, 4.16e-5, 9.0e-7, 445_000),
    "llama-3.1-8b-a100": _modelled(11.4, 0.0521, 0.0396, 8.39e-5, 2.95e-6, 445_000),
    "qwen3-32b-2xh100": _modelled(13.3, 0.0433, 0.0253, 4.39e-5, 1.75e-6, 318_000),
    "llama-70b-4xh100": _modelled(14.8, 0.0538, 0.0345, 2.78e-5, 1.03e-6, 464_000),
}


@dataclass(frozen=True)
class LatencyModel:
    """Milliseconds for a prefill and for one decoded token, at batch size b and length l.

    Each is `alpha * b * l + beta * b + gamma * l + delta`, given as (alpha, beta, gamma, delta).
    A prefill also takes `attention` for each pair of tokens that it attends over: that is
    `chunk * (already prefilled + chunk / 2)` pairs for a chunk, and `l * l / 2` for a whole prompt.

    In a simulation of continuous batching, a request reaches the scheduler `lag_ms` and `lag_steps`
    steps after it arrives: that is the front end's time, and async scheduling's.

    `encoder` is the time for each token that a multimodal encoder makes of an image.

    With speculative decoding, each step verifies `drafts` tokens of a request beside its own, and
    `accepted` of them are kept. Both are means. `decode` is then a step without its drafts, each
    of which costs as much as a token of a prompt.

    The last three are the limits of the engine that was measured, or 0 where they are not known.
    The commands take them as defaults.
    """

    prefill: Coefficients
    decode: Coefficients
    attention: float = 0.0
    lag_ms: float = 0.0
    lag_steps: float = 0.0
    encoder: float = 0.0
    drafts: float = 0.0
    accepted: float = 0.0
    max_num_seqs: int = 0
    max_num_batched_tokens: int = 0
    kv_tokens: int = 0

    def __post_init__(self) -> None:
        for name in ("prefill", "decode"):
            values = checks.numbers(name, getattr(self, name))
            if values.shape != (4,) or not (np.abs(values) <= 1e9).all():
                raise ValueError(f"{name} must be four finite numbers: alpha, beta, gamma, delta")
            object.__setattr__(self, name, tuple(values.tolist()))
        for name in _ADDED:
            object.__setattr__(self, name, checks.real(name, getattr(self, name), 0, 1e9))
        for name in _LIMITS:
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 0, 10**12))
        checks.real("drafts", self.drafts, 0, MAX_DRAFTS)
        if self.accepted > self.drafts:
            raise ValueError(f"accepted ({self.accepted:g}) is more than drafts ({self.drafts:g})")

    @classmethod
    def preset(cls, name: str) -> "LatencyModel":
        if name not in PRESETS:
            raise ValueError(f"no preset is named {name!r}; there are {', '.join(PRESETS)}")
        return cls(*PRESETS[name][:3])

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
        return stored.load(path, _FORMAT, max(_LIMITS.values()), cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """In the oldest version of the format that has its fields, which most releases read."""
        fields = {name: value for name, value in asdict(self).items() if value}
        stored.save(path, _FORMAT, max((_ADDED | _LIMITS).get(name, 1) for name in fields), fields)

    @property
    def token(self) -> Coefficients:
        """The coefficients of one output token: a step with its drafts, over the tokens made."""
        alpha, beta, gamma, delta = self.decode
        beta, made = beta + self.prefill[0] * self.drafts, 1 + self.accepted
        return alpha / made, beta / made, gamma / made, delta / made

    def prefill_ms(self, batch_size: Any, input_len: Any) -> Any:
        fixed, slope = by_size(self.prefill, input_len)
        return fixed + (slope + self.attention * input_len * input_len / 2) * batch_size

    def decode_ms(self, batch_size: Any, input_len: Any, output_len: Any) -> Any:
        """For all `output_len` tokens. The cost is linear in length, so the middle one is mean."""
        fixed, slope = by_size(self.token, input_len + (output_len + 1) / 2)
        return (fixed + slope * batch_size) * output_len


def by_size(coefficients: Coefficients, length: Any) -> tuple[Any, Any]:
    """The time at this length as (fixed part, slope in batch size)."""
    alpha, beta, gamma, delta = coefficients
    return gamma * length + delta, alpha * length + beta


def resolve(name: LatencyModel | str | os.PathLike[str]) -> LatencyModel:
    """A model from itself, a preset's name or a file's path."""
    if isinstance(name, LatencyModel):
        return name
    if not isinstance(name, str | os.PathLike):
        raise checks.WrongType.of("model", "a LatencyModel, a preset's name or a file", name)
    name = os.fspath(name)
    if name in PRESETS:
        return LatencyModel.preset(name)
    if not os.path.exists(name):
        raise ValueError(f"model {name!r} is neither a file nor a preset ({', '.join(PRESETS)})")
    return LatencyModel.load(name)


def kv_tokens(model: LatencyModel | str) -> float:
    """The size of the KV cache that goes with a preset, or that a model has stored."""
    own = resolve(model)
    sizes = (p.kv_tokens for p in PRESETS.values() if p[:2] == (own.prefill, own.decode))
    return own.kv_tokens or next(sizes, math.inf)


def engine(model: LatencyModel | str, **given: Any) -> Engine:
    """The limits `given` that are not None, or else the model's own, or else the usual ones."""
    own = {name: value for name in _LIMITS if (value := getattr(resolve(model), name))}
    return Engine(**own | {name: value for name, value in given.items() if value is not None})


def coefficients(model: LatencyModel) -> tuple[float, ...]:
    return *model.prefill, *model.decode, model.attention, model.encoder


def for_steps(model: LatencyModel) -> LatencyModel:
    """The model, if no step of any shape can take negative time under it."""
    if min(model.prefill + model.decode) < 0 or not (any(model.prefill) and any(model.decode)):
        raise ValueError(
            "under continuous batching the latency model needs coefficients that are not "
            "negative, and not all zero; LatencyModel.fit and `gpusa profile` give such models"
        )
    return model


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
