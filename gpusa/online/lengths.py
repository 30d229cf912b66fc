"""Predicting how many tokens a request will produce."""

import pkgutil
from collections import Counter
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
from gpusa_kernels.cpu.jit import compiled, hot

from gpusa import checks
from gpusa.checks import Array
from gpusa.online.options import LengthNormal, LengthRange, Options, TaskClass
from gpusa.online.ticket import DEFAULT_CLASS, Ticket

POINTS = 128  # quantiles that stand for a class's distribution
SHORT_POINT, LONG_POINT = 2, 102  # the 2nd and 80th percentiles, which the step rule goes by
MEMORY = 512  # finished requests that a class remembers
REFRESH_EVERY = 32  # finished requests, for an engine so idle that it makes no plans
BANDS = 24  # of prompt length, each half an octave wide from 32 tokens up, learned apart
BORROWED = 8  # quantiles of the whole class that count among each band's own samples
MAX_LEARNED = 32  # classes that clients may name beyond the configured ones
OTHER_CLASS = "other"

_BAND_STARTS = 32 * 2 ** (np.arange(1, BANDS) / 2)
_LEVELS = (np.arange(POINTS) + 0.5) / POINTS
_NORMAL = np.array([NormalDist().inv_cdf(level) for level in _LEVELS])
_PRIOR = 100 * np.exp(_NORMAL)  # until a class has shown its own: log-normal, median 100


class Lengths:
    """Each task class's distribution: given, or learned for each band of prompt length."""

    def __init__(self, options: Options) -> None:
        configured = {DEFAULT_CLASS: options.default, OTHER_CLASS: options.default}
        configured |= options.classes
        self.index = {name: number for number, name in enumerate(configured)}
        self._most_classes = len(configured) + MAX_LEARNED
        by_class = np.stack([_given_quantiles(task) for task in configured.values()])
        self.quantiles = by_class.repeat(BANDS, 0)  # [`row`, POINTS]
        self._seen: dict[int, Array] = {}  # rings [MEMORY, 2] of (band, output length)
        self._counts: Counter[int] = Counter()
        self._stale: set[int] = set()
        self._given = {self.index[name] for name, task in configured.items() if task.output_len}
        self._gaussian = options.length_model == "gaussian"
        self._predictor = _import(options.length_predictor) if options.length_predictor else None

    def register(self, name: str) -> str:
        """The name to file a class under: past the limit, new names all become "other"."""
        if name not in self.index and len(self.index) < self._most_classes and _plain(name):
            self.index[name] = len(self.index)
            self.quantiles = np.concatenate((self.quantiles, np.tile(_PRIOR, (BANDS, 1))))
        return name if name in self.index else OTHER_CLASS

    def row(self, task_class: str, input_len: Any) -> Any:
        """Of `quantiles`, for one prompt length or an array of them."""
        return self.index[task_class] * BANDS + _BAND_STARTS.searchsorted(input_len, "right")

    def ask_predictor(self, ticket: Ticket) -> float | None:
        """The user's own prediction, if there is one. May raise whatever their code raises."""
        length = self._predictor(ticket) if self._predictor else None
        return None if length is None else checks.real("a predicted length", length, 0, 1e9)

    def mean(self, ticket: Ticket) -> float:
        length = ticket.hint
        if length is None:
            length = self.quantiles[self.row(ticket.task_class, ticket.input_len)].sum() / POINTS
        return float(min(length, ticket.max_tokens))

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
            due |= after // REFRESH_EVERY > before // REFRESH_EVERY
        if due:
            self.refresh()

    def refresh(self) -> None:
        """Take in what `observe` has seen since the last call."""
        while self._stale:
            number = self._stale.pop()
            seen = self._seen[number][: self._counts[number]]
            pool = seen[:, 1]
            if len(pool) < 16:  # the first to finish are the shortest, so the prior still counts
                pool = np.concatenate((pool, _PRIOR[16::32]))
            self.quantiles[number * BANDS : (number + 1) * BANDS] = (
                np.maximum(pool.mean() + pool.std() * _NORMAL, 1)
                if self._gaussian
                else _by_band(seen.take(seen[:, 1].argsort(), 0), _empirical(pool))
            )


@compiled
def _by_band(seen: Array, whole: Array) -> Array:
    """[BANDS, POINTS] from `seen` in rising length, and the quantiles of the `whole` class."""
    pools, sizes = np.empty((BANDS, len(seen) + BORROWED)), np.zeros(BANDS, np.int64)
    taken = 0
    for k in range(BORROWED + 1):  # a merge, so that every pool comes out sorted
        borrowed = whole[(2 * k + 1) * POINTS // (2 * BORROWED)] if k < BORROWED else np.inf
        while taken < len(seen) and seen[taken, 1] <= borrowed:
            band = int(seen[taken, 0])
            pools[band, sizes[band]] = seen[taken, 1]
            sizes[band] += 1
            taken += 1
        for band in range(BANDS if k < BORROWED else 0):
            pools[band, sizes[band]] = borrowed
            sizes[band] += 1
    quantiles = np.empty((BANDS, POINTS))
    for band in range(BANDS):
        for k in range(POINTS):
            own = pools[band, (2 * k + 1) * sizes[band] // (2 * POINTS)]
            quantiles[band, k] = own if sizes[band] > BORROWED else whole[k]
    return quantiles


@hot
def outlook(pool: Array, hint: float, cap: float) -> tuple[float, float, float]:
    """(short, mean, long) output lengths, from a row of `quantiles` or else a hint above 0."""
    if hint:
        return min(hint / 2, cap), min(hint, cap), min(hint, cap)
    mean = 0.0
    for length in pool:
        mean += min(length, cap) / POINTS
    return min(pool[SHORT_POINT], cap), mean, min(pool[LONG_POINT], cap)


@hot
def length_at(pool: Array, hint: float, cap: float, made: float, level: float) -> float:
    """The quantile `level` of a request's output length, given that it has `made` tokens."""
    passed = np.searchsorted(pool, made, side="right")
    if hint > made:
        length = hint
    elif passed < POINTS:
        length = pool[passed + int(level * (POINTS - passed))]
    else:  # longer than any seen: anything up to as long again
        length = made * (1 + level)
    return max(np.rint(min(length, cap)), made + 1)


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


def _import(name: str) -> Callable[[Ticket], Any]:
    try:
        function = pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"gpusa.length_predictor: cannot import {name!r}: {error}") from None
    if not callable(function):
        raise ValueError(f"gpusa.length_predictor: {name!r} is not a function")
    return function
