"""The time of one engine step, and refitting the latency model from observed steps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from gpusa_kernels.cpu.jit import compiled

from gpusa.checks import Array
from gpusa.latency import LatencyModel

MEMORY = 512  # steps remembered of each kind, since decode-only steps would crowd out the others
REFIT_EVERY = 64  # steps
PRIOR_WEIGHT = 0.05  # of the starting model's shape, against 1 for each observed step
OUTLIER = 5.0  # a step this many times slower than usual is a stall


class Step(NamedTuple):
    prefills: int  # requests with a chunk of their prompt in this step
    prefill_tokens: float
    decodes: int
    context_tokens: float  # summed over the decoding requests

    def features(self) -> tuple[float, ...]:
        """What multiplies `model.prefill + model.decode`.

        A step is one forward pass, so it pays one fixed cost: the prefill's if it has a prefill.
        """
        prefills, tokens, decodes, context = self
        return (
            *(tokens, prefills, tokens / (prefills or 1), prefills > 0),
            *(context, decodes, context / (decodes or 1), prefills == 0),
        )

    def ms(self, model: LatencyModel) -> float:
        return sum(map(float.__mul__, model.prefill + model.decode, self.features()))


def for_steps(model: LatencyModel) -> LatencyModel:
    """The model, if no step of any shape can take negative time under it."""
    if min(model.prefill + model.decode) < 0 or not (any(model.prefill) and any(model.decode)):
        raise ValueError(
            "under continuous batching the latency model needs coefficients that are not "
            "negative, and not all zero; LatencyModel.fit and `gpusa profile` give such models"
        )
    return model


class Timing:
    """`observe` is cheap enough for an engine's step; `refit` may run on another thread."""

    def __init__(self, model: LatencyModel, learn: bool = True) -> None:
        self.model, self._learn = for_steps(model), learn
        self._prior = np.array(model.prefill + model.decode)
        self._steps = np.zeros((2, MEMORY, 9))  # [has a prefill, step, features and ms]
        self._counts = [0, 0]
        self._seen = self._fitted = 0.0  # steps in all, and at the last fit

    def observe(self, step: Step, ms: float) -> None:
        self._record(step, step.features(), ms, 1)

    def observe_run(self, step: Step, like_it: float, steps: float, ms: float) -> None:
        """`steps` took `ms`: `like_it` of them were like `step`, and the rest only decoded."""
        share, plain = like_it / steps, Step(0, 0, *step[2:])
        mean = np.dot((share, 1 - share), (step.features(), plain.features()))
        self._record(step, mean, ms / steps, steps)

    def _record(self, step: Step, features: Iterable[float], ms: float, steps: float) -> None:
        if self._learn and 0 < ms < 1e9 and (step.prefills or step.decodes):
            kind = int(step.prefills > 0)
            self._steps[kind, self._counts[kind] % MEMORY] = (*features, ms)
            self._counts[kind] += 1
            self._seen += steps

    def refit(self) -> LatencyModel:
        if self._seen - self._fitted > min(REFIT_EVERY, self._fitted // 4):
            self._fitted = self._seen
            decodes, prefills = (self._steps[k, : self._counts[k]] for k in (0, 1))
            fit = _fit(self._scaled_prior(decodes, prefills), np.concatenate((decodes, prefills)))
            self.model = LatencyModel(tuple(fit[:4]), tuple(fit[4:]))
        return self.model

    def _scaled_prior(self, decodes: Array, prefills: Array) -> Array:
        """The starting model at the observed speed. It decides what the samples leave open."""
        prior = self._prior.copy()
        for steps, part in ((decodes if len(decodes) else prefills, 4), (prefills, 0)):
            if len(steps):
                ratio = steps[:, 8] / np.maximum(steps[:, :8] @ prior, 1e-9)
                prior[: 8 if part else 4] *= np.median(ratio)
        return np.minimum(prior, 1e8)


@compiled
def _fit(prior: Array, steps: Array) -> Array:
    """Least squares of relative error, drawn towards `prior`, with no coefficient near zero.

    Coordinate descent. The second pass weighs and trims the steps by the first pass's fit.
    """
    fit = prior.copy()
    for second in range(2):
        gram, target = np.zeros((8, 8)), np.zeros(8)
        for step in steps:
            expected = 1e-9
            for a in range(8):
                expected += step[a] * fit[a]
            if second and step[8] > OUTLIER * expected:
                continue
            for a in range(8):
                target[a] += step[a] * min(step[8], OUTLIER * expected) / expected**2
                for b in range(8):
                    gram[a, b] += step[a] * step[b] / expected**2
        for a in range(8):
            pull = PRIOR_WEIGHT * gram[a, a] / len(steps) + 1e-30
            gram[a, a] += pull
            target[a] += pull * prior[a]
        for _ in range(400):
            for a in range(8):
                rest = target[a]
                for b in range(8):
                    rest -= gram[a, b] * fit[b]
                fit[a] = min(max(fit[a] + rest / gram[a, a], 1e-3 * prior[a]), 1e9)
    return fit
