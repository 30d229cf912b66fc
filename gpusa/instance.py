"""One of several engines that share a queue."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpusa import checks, latency
from gpusa.latency import LatencyModel

MAX_INSTANCES = 1024


@dataclass(frozen=True)
class Instance:
    """What is left as None is taken from the arguments of `schedule`, or the model's preset."""

    model: LatencyModel | str | None = None
    max_batch: int | None = None
    kv_tokens: float | None = None  # that its requests can hold at once, input and output together

    def __post_init__(self) -> None:
        if self.model is not None:
            object.__setattr__(self, "model", latency.resolve(self.model))
        if self.max_batch is not None:
            checks.whole("max_batch", self.max_batch, 1)
        if self.kv_tokens is not None:
            checks.real("kv_tokens", self.kv_tokens, 1)

    @staticmethod
    def estimate_kv_tokens(
        memory_bytes: float, *, peak_bytes: Any, available_bytes: Any, used_bytes: Any, tokens: Any
    ) -> float:
        """Tokens that fit in `memory_bytes`: memory x utilisation / bytes per token.

        Utilisation is the mean of `peak_bytes / available_bytes` over runs that filled the memory.
        Bytes per token is all of `used_bytes` over all the `tokens` that used them.
        """
        given = {
            "peak_bytes": peak_bytes,
            "available_bytes": available_bytes,
            "used_bytes": used_bytes,
            "tokens": tokens,
        }
        peak, available, used, held = arrays = [
            np.atleast_1d(checks.numbers(*item)) for item in given.items()
        ]
        for name, values in zip(given, arrays, strict=True):
            if not (len(values) and ((values > 0) & np.isfinite(values)).all()):
                raise ValueError(f"{name} must hold at least one value, and only positive ones")
        if (
            len(available) not in (1, len(peak))
            or len(used) != len(held)
            or (peak > available).any()
        ):
            raise ValueError(
                "each peak needs available_bytes no smaller, and each used_bytes its tokens"
            )
        usable = checks.real("memory_bytes", memory_bytes, 0, 1e30) * (peak / available).mean()
        return float(np.floor(usable * held.sum() / used.sum()))
