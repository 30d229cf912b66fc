"""Predicting how many tokens a request will produce."""

import pkgutil
from collections import deque
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from gpusa_kernels.cpu.jit import compiled

from gpusa import checks
from gpusa.checks import Array
from gpusa.online.options import LengthNormal, LengthRange, Options, TaskClass
from gpusa.online.ticket import DEFAULT_CLASS, Ticket

POINTS = 128  # quantiles that stand for a class's distribution
SAMPLES = 8  # quantiles that stand for one request's remaining length
MEMORY = 512  # finished requests that a class remembers
MAX_LEARNED = 32  # classes that clients may name beyond the configured ones
OTHER_CLASS = "other"

_LEVELS = (np.arange(POINTS) + 0.5) / POINTS
_NORMAL = np.array([NormalDist().inv_cdf(level) for level in _LEVELS])
_PRIOR = 100 * np.exp(_NORMAL)  # until a class has shown its own: log-normal, median 100


class Lengths:
    """Each task class's distribution, given or learned."""

    def __init__(self, options: Options) -> None:
        configured = {DEFAULT_CLASS: options.default, OTHER_CLASS: options.default}
        configured |= options.classes
        self.index = {name: number for number, name in enumerate(configured)}
        self.quantiles = np.tile(_PRIOR, (len(configured) + MAX_LEARNED, 1))  # [class, POINTS]
        self._seen: dict[int, deque[int]] = {}
        self._stale: set[int] = set()
        self._given = {self.index[name] for name, task in configured.items() if task.output_len}
        for name, task in configured.items():
            self.quantiles[self.index[name]] = _given_quantiles(task)
        self._means = self.quantiles.mean(1)
        self._gaussian = options.length_model == "gaussian"
        self._predictor = _import(options.length_predictor) if options.length_predictor else None

    def register(self, name: str) -> str:
        """The name to file a class under: past the limit, new names all become "other"."""
        if name not in self.index and len(self.index) < len(self.quantiles) and _plain(name):
            self.index[name] = len(self.index)
        return name if name in self.index else OTHER_CLASS

    def ask_predictor(self, ticket: Ticket) -> float | None:
        """The user's own prediction, if there is one. May raise whatever their code raises."""
        length = self._predictor(ticket) if self._predictor else None
        return None if length is None else checks.real("a predicted length", length, 0, 1e9)

    def mean(self, ticket: Ticket) -> float:
        usual = self._means[self.index[ticket.task_class]]
        return float(min(usual if ticket.hint is None else ticket.hint, ticket.max_tokens))

    def observe(self, ticket: Ticket) -> None:
        number = self.index[ticket.task_class]
        if number not in self._given:
            self._seen.setdefault(number, deque(maxlen=MEMORY)).append(max(ticket.generated, 1))
            self._stale.add(number)

    def refresh(self) -> None:
        """Take in what `observe` has seen since the last call."""
        while self._stale:
            seen = np.array(self._seen[number := self._stale.pop()], np.float64)
            if len(seen) < 16:  # the first to finish are the shortest, so the prior still counts
                seen = np.concatenate((seen, _PRIOR[16::32]))
            if self._gaussian:
                self.quantiles[number] = np.maximum(seen.mean() + seen.std() * _NORMAL, 1)
            else:
                self.quantiles[number] = _empirical(seen)
            self._means[number] = self.quantiles[number].mean()


@compiled
def remaining(quantiles: Array, classes: Array, hints: Array, caps: Array, made: Array) -> Array:
    """[N, SAMPLES] equally likely counts of tokens still to come, given `made` so far."""
    left = np.empty((len(made), SAMPLES))
    for i in range(len(made)):
        pool, passed = quantiles[int(classes[i])], 0
        while passed < POINTS and pool[passed] <= made[i]:
            passed += 1
        for k in range(SAMPLES):
            level = (k + 0.5) / SAMPLES
            if hints[i] > made[i]:
                length = hints[i]
            elif passed < POINTS:
                length = pool[passed + int(level * (POINTS - passed))]
            else:  # longer than any seen: anything up to as long again
                length = made[i] * (1 + level)
            left[i, k] = max(min(length, caps[i]) - made[i], 1.0)
    return left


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
