"""Predicting how many tokens a request will produce."""

import pkgutil
from collections import Counter
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
from gpusa_kernels.engine.lengths import BANDS, POINTS, Distributions, by_band

from gpusa import checks
from gpusa.checks import Array
from gpusa.online.options import LengthNormal, LengthRange, Options, TaskClass
from gpusa.online.sequence import DEFAULT_CLASS, SeqState

MEMORY = 512  # finished requests that a class remembers
REFRESH_EVERY = 32  # finished requests; at first, each one counts
ENOUGH = 16  # finished requests, for a class to be known by them alone
MAX_LEARNED = 32  # classes that clients may name beyond the configured ones
OTHER_CLASS = "other"

_BAND_STARTS = 32 * 2 ** (np.arange(1, BANDS) / 2)
_LEVELS = (np.arange(POINTS) + 0.5) / POINTS
_NORMAL = np.array([NormalDist().inv_cdf(level) for level in _LEVELS])
_PRIOR = 100 * np.exp(_NORMAL)  # until a class has shown its own: log-normal, median 100


class Lengths:
    """Each task class's distribution: given, or learned for each band of prompt length."""

    def __init__(self, options: Options) -> None:
        self.index: dict[str, int] = {}
        self.quantiles = np.empty((0, POINTS))  # [`row`, POINTS]
        self._known = np.empty(0, np.bool_)
        self._seen: dict[int, Array] = {}  # rings [MEMORY, 2] of (band, output length)
        self._counts: Counter[int] = Counter()
        self._stale: set[int] = set()
        self._given: set[int] = set()
        self._gaussian = options.length_model == "gaussian"
        self._predictor = _import(options.length_predictor) if options.length_predictor else None
        self._most_classes = MAX_LEARNED
        self.configure(options)

    def configure(self, options: Options) -> None:
        """What was learned of a class stays, unless its lengths are now given."""
        tasks = {DEFAULT_CLASS: options.default, OTHER_CLASS: options.default} | options.classes
        for name in [name for name in tasks if name not in self.index]:
            self._add(name)
            self._most_classes += 1
        for name, number in self.index.items():
            task, rows = tasks.get(name, TaskClass()), slice(number * BANDS, (number + 1) * BANDS)
            if task.output_len or number in self._given:
                self.quantiles[rows], self._known[rows] = (
                    _given_quantiles(task),
                    bool(task.output_len),
                )
        self._given = {self.index[name] for name, task in tasks.items() if task.output_len}
        self._stale -= self._given

    @property
    def distributions(self) -> Distributions:
        return Distributions(self.quantiles, self._known)

    def register(self, name: str) -> str:
        """The name to file a class under: past the limit, new names all become "other"."""
        if name not in self.index and len(self.index) < self._most_classes and _plain(name):
            self._add(name)
        return name if name in self.index else OTHER_CLASS

    def row(self, task_class: str, input_len: Any) -> Any:
        """Of `quantiles`, for one prompt length or an array of them."""
        return self.index[task_class] * BANDS + _BAND_STARTS.searchsorted(input_len, "right")

    def ask_predictor(self, seq: SeqState) -> float | None:
        """The user's own prediction, if there is one. May raise whatever their code raises."""
        length = self._predictor(seq) if self._predictor else None
        return None if length is None else checks.real("a predicted length", length, 0, 1e9)

    def mean(self, seq: SeqState) -> float:
        length = seq.hint
        if length is None:
            length = self.quantiles[self.row(seq.task_class, seq.input_len)].sum() / POINTS
        return float(min(length, seq.max_tokens))

    def observe(self, rows: Iterable[int], lengths: Iterable[float]) -> None:
        """Requests of these rows of `quantiles` have finished with these output lengths."""
        by_class: dict[int, list[tuple[int, float]]] = {}
        for row, length in zip(rows, lengths, strict=True):
            by_class.setdefault(row // BANDS, []).append((row % BANDS, length if length > 1 else 1))
        due = False
        for number in by_class.keys() - self._given:
            if number not in self._seen:
                self._seen[number] = np.empty((MEMORY, 2))
            before, latest = self._counts[number], by_class[number][-MEMORY:]
            after = self._counts[number] = before + len(by_class[number])
            self._seen[number][np.arange(after - len(latest), after) % MEMORY] = latest
            self._stale.add(number)
            due |= before < REFRESH_EVERY or after // REFRESH_EVERY > before // REFRESH_EVERY
        if due:
            self.refresh()

    def refresh(self) -> None:
        """Take in what `observe` has seen since the last call."""
        while self._stale:
            number = self._stale.pop()
            seen = self._seen[number][: self._counts[number]]
            pool = seen[:, 1]
            known, rows = len(pool) >= ENOUGH, slice(number * BANDS, (number + 1) * BANDS)
            if not known:  # the first to finish are the shortest, so the prior still counts
                pool = np.concatenate((pool, _PRIOR[16::32]))
            self._known[rows] = known
            self.quantiles[rows] = (
                np.maximum(pool.mean() + pool.std() * _NORMAL, 1)
                if self._gaussian
                else by_band(seen.take(seen[:, 1].argsort(), 0), _empirical(pool))
            )

    def _add(self, name: str) -> None:
        self.index[name] = len(self.index)
        self.quantiles = np.concatenate((self.quantiles, np.tile(_PRIOR, (BANDS, 1))))
        self._known = np.concatenate((self._known, np.zeros(BANDS, np.bool_)))


def _plain(name: str) -> bool:
    return 0 < len(name) <= 64 and name.isprintable()


def _empirical(samples: Array) -> Array:
    return np.sort(samples)[(_LEVELS * len(samples)).astype(np.int64)]


def _given_quantiles(task: TaskClass) -> Array:
    given = task.output_len
    if isinstance(given, LengthRange):
        return given.min + (given.max - given.min) * _LEVELS
    if isinstance(given, LengthNormal):
        return np.maximum(given.mean + given.std * _NORMAL, 1)
    return _PRIOR if given is None else _empirical(np.atleast_1d(given))


def _import(name: str) -> Callable[[SeqState], Any]:
    try:
        function = pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"gpusa.length_predictor: cannot import {name!r}: {error}") from None
    if not callable(function):
        raise ValueError(f"gpusa.length_predictor: {name!r} is not a function")
    return function
