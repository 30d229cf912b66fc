"""The waiting requests."""

import itertools
import math
import os
from collections.abc import Hashable, Iterable, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpusa import checks
from gpusa.checks import Array, RowError
from gpusa.prefixes import BLOCK_TOKENS, Prefixes, hash_blocks
from gpusa.readers.queues import read_queue

MAX_REQUESTS = 131_072


class Columns(NamedTuple):
    """A queue's checked values, each [N] float64."""

    input_len: Array
    output_len: Array
    slo_e2e_ms: Array
    slo_ttft_ms: Array
    slo_tpot_ms: Array
    waited_ms: Array

    def take(self, rows: Array) -> "Columns":
        return Columns(*(column[rows] for column in self))


class Queue:
    """Up to 131,072 requests. Each argument is a tensor, an array, a list, a pandas column or
    a scalar.

    Lengths are in tokens, and `output_len` is rounded. Times are milliseconds or timedeltas. An SLO
    of `inf` or None means none. `ids` are distinct strings or integers, by default the row numbers;
    `Annealer` follows requests from round to round by them. The values are copied.

    What prompts have in common is given in one of three ways. `hash_ids` has a list for each, of
    ids for its blocks of `block_tokens` (by default, the size that their counts show). `prefix`
    names what a prompt begins with, for `prefix_len` tokens. `from_prompts` takes token ids.
    """

    def __init__(
        self,
        input_len: Any,
        output_len: Any,
        *,
        slo_e2e_ms: Any = None,
        slo_ttft_ms: Any = None,
        slo_tpot_ms: Any = None,
        waited_ms: Any = None,
        ids: Any = None,
        hash_ids: Any = None,
        block_tokens: int | None = None,
        prefix: Any = None,
        prefix_len: Any = None,
    ) -> None:
        given = input_len, output_len, slo_e2e_ms, slo_ttft_ms, slo_tpot_ms, waited_ms
        for values in given:
            scalar = getattr(values, "ndim", 1) == 0 or not isinstance(values, Sized)
            if not scalar and len(values) > MAX_REQUESTS:
                raise ValueError(f"{len(values):,} requests is over the limit of {MAX_REQUESTS:,}")
        missing = math.nan, math.nan, math.inf, math.inf, math.inf, 0.0
        arrays = list(map(checks.numbers, Columns._fields, given, missing))
        count = next((len(array) for array in arrays if array.ndim), 1)
        for name, array in zip(Columns._fields, arrays, strict=True):
            if array.ndim and len(array) != count:
                raise ValueError(f"{name} has {len(array)} values for {count} requests")
        self._columns = Columns(*(a if a.ndim else np.full(count, a) for a in arrays))
        predicted = self._columns.output_len
        np.maximum(predicted.round(), 1, out=predicted, where=predicted > 0)
        for name, column in zip(Columns._fields, self._columns, strict=True):
            if name.endswith("_len"):
                checks.within(name, column, checks.MAX_TOKENS, integral=True)
            else:
                checks.within(name, column, checks.MAX_MS if name == "waited_ms" else math.inf)
        self._ids = range(count) if ids is None else _distinct(ids, count)
        self._numbered = np.arange(count) if ids is None else _as_integers(ids)
        self._device = input_len.device if isinstance(input_len, Tensor) else torch.device("cpu")

        if (prefix is None) != (prefix_len is None):
            raise ValueError("give prefix and prefix_len together")
        if prefix is not None and hash_ids is not None:
            raise ValueError("give hash_ids or prefix, not both")
        if hash_ids is not None:
            self._prefixes = Prefixes.of_hash_ids(hash_ids, block_tokens, self._columns.input_len)
        elif prefix is not None:
            self._prefixes = Prefixes.of_names(prefix, prefix_len, self._columns.input_len)
        else:
            self._prefixes = Prefixes.none(count)

    @classmethod
    def from_prompts(cls, token_ids: Iterable[Any], output_len: Any, **others: Any) -> "Queue":
        """`token_ids` has those of each prompt, and the keywords are the SLOs, waits and ids."""
        if not isinstance(token_ids, Iterable):
            raise checks.WrongType.of("token_ids", "a list for each prompt", token_ids)
        prompts = enumerate(itertools.islice(token_ids, MAX_REQUESTS + 1))
        hashed = list(itertools.starmap(hash_blocks, prompts))
        queue = cls([length for length, _ in hashed], output_len, **others)
        blocks = [hashes.tobytes() for _, hashes in hashed]
        queue._prefixes = Prefixes.of_blocks(blocks, BLOCK_TOKENS, queue._columns.input_len)
        queue._device = token_ids.device if isinstance(token_ids, Tensor) else queue._device
        return queue

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Queue":
        """Read a CSV or JSON Lines file whose columns are named as the arguments (`id` for ids)."""
        return read_queue(path, cls, MAX_REQUESTS)

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        return f"Queue({len(self)} requests)"

    @property
    def ids(self) -> Sequence[Hashable]:
        return self._ids

    @property
    def input_len(self) -> Tensor:
        return self._tensor(self._columns.input_len.astype(np.int64))

    @property
    def output_len(self) -> Tensor:
        return self._tensor(self._columns.output_len.astype(np.int64))

    @property
    def slo_e2e_ms(self) -> Tensor:
        return self._tensor(self._columns.slo_e2e_ms)

    @property
    def slo_ttft_ms(self) -> Tensor:
        return self._tensor(self._columns.slo_ttft_ms)

    @property
    def slo_tpot_ms(self) -> Tensor:
        return self._tensor(self._columns.slo_tpot_ms)

    @property
    def waited_ms(self) -> Tensor:
        return self._tensor(self._columns.waited_ms)

    def _tensor(self, column: Array) -> Tensor:
        return torch.tensor(column, device=self._device)


def _distinct(given: Any, count: int) -> Sequence[Hashable]:
    try:
        ids = tuple(given.tolist() if isinstance(given, Tensor | np.ndarray) else given)
        unique = len(set(ids))
    except TypeError:
        raise checks.WrongType("ids must be a sequence of strings or integers") from None
    if len(ids) != count:
        raise ValueError(f"ids has {len(ids)} values for {count} requests")
    if unique < count:
        seen: set[Hashable] = set()
        for row, name in enumerate(ids):
            if name in seen:
                raise RowError(row, "id", f"duplicate id {name!r}")
            seen.add(name)
    return ids


def _as_integers(ids: Any) -> Array | None:
    """A copy of ids that came as an array of integers, which can be matched without Python."""
    if isinstance(ids, Tensor) and not ids.is_floating_point():
        ids = ids.cpu().numpy()
    integers = isinstance(ids, np.ndarray) and np.can_cast(ids.dtype, np.int64)
    return np.array(ids, np.int64) if integers else None
