"""The time of one engine step, and refitting the latency model from observed steps."""

from collections.abc import Iterable
from typing import cast

import numpy as np
from gpusa_kernels.engine import costs
from gpusa_kernels.engine.costs import TERMS, features
from gpusa_kernels.engine.timing import fit_steps

from gpusa.checks import Array
from gpusa.latency import Coefficients, LatencyModel, coefficients, for_steps

MEMORY = 512  # steps remembered of each kind, since decode-only steps would crowd out the others
REFIT_EVERY = 64  # steps
LEAST_MARGIN_MS = 0.001  # so that rounding never decides an SLO
DRAFTS_MEMORY = 1024  # steps of one decode request, over which drafts are averaged
_PREFILL = [0, 1, 2, 3, 8, 9]  # the terms that only a prefill has


class Step(costs.Step):
    """The shape of one step, which a latency model can time."""

    def ms(self, model: LatencyModel) -> float:
        return costs.step_ms(coefficients(model), self)


def from_terms(*terms: float) -> LatencyModel:
    """The model with these `coefficients`, followed by its drafts and how many are accepted."""
    *fit, attention, encoder, drafts, accepted = terms
    prefill, decode = cast(Coefficients, fit[:4]), cast(Coefficients, fit[4:])
    return LatencyModel(prefill, decode, attention, 0, 0, encoder, drafts, accepted)


class Timing:
    """`observe` is cheap enough for an engine's step, and `refit` does nothing in most calls."""

    def __init__(self, model: LatencyModel, learn: bool = True, delivery_ms: float = 0.0) -> None:
        """`delivery_ms` is how much later than another a token may reach the client."""
        self.model, self._learn, self._may_learn = for_steps(model), learn, learn
        self._prior = np.array(coefficients(model))
        self._least_margin_ms = LEAST_MARGIN_MS + delivery_ms
        self.margin_ms = self._least_margin_ms  # by which tokens may come later than planned
        self._steps = np.zeros((2, MEMORY, TERMS + 1))  # [has a prefill, step, features and ms]
        self._drafts = np.array((1, model.drafts, model.accepted))  # fading sums, as observed
        self.forget()

    def forget(self) -> None:
        """The steps observed so far no longer count. The model stays until the next fit."""
        self._counts = [0, 0]
        self._seen = self._fitted = 0.0  # steps in all, and at the last fit

    def follow(self, model: LatencyModel | None) -> None:
        """Take the engine's word for its model in place of learning one; with None, learn again."""
        self._learn = self._may_learn and model is None
        if model is not None and model != self.model:
            self.model = model
            self.forget()

    @property
    def settled(self) -> bool:
        """Whether the model is the engine's own, and no longer a guess to start from."""
        return not self._learn or (self._fitted > REFIT_EVERY and self._counts[1] > 1)

    def observe(self, step: Step, ms: float) -> None:
        self._record(step, features(step), ms, 1)

    def observe_run(self, step: Step, like_it: float, steps: float, ms: float) -> None:
        """`steps` took `ms`: `like_it` of them were like `step`, and the rest only decoded."""
        share, plain = like_it / steps, Step(0, 0, step.decodes, step.context_tokens)
        mean = np.dot((share, 1 - share), (features(step), features(plain)))
        self._record(step, mean, ms / steps, steps)

    def observe_drafts(self, decodes: int, drafts: int, accepted: int) -> None:
        """In one step, so many decode requests had so many drafts in all, and kept so many."""
        if self._may_learn and decodes:
            kept = max(1 - decodes / DRAFTS_MEMORY, 0)
            self._drafts = kept * self._drafts + (decodes, drafts, min(accepted, drafts))

    def _record(self, step: Step, terms: Iterable[float], ms: float, steps: float) -> None:
        if self._learn and 0 < ms < 1e9 and (step.prefills or step.decodes):
            kind = int(step.prefills > 0)
            self._steps[kind, self._counts[kind] % MEMORY] = (*terms, ms)
            self._counts[kind] += 1
            self._seen += steps

    def refit(self) -> LatencyModel:
        if self._seen - self._fitted > min(REFIT_EVERY, self._fitted // 4):
            self._fitted = self._seen
            decodes, prefills = (self._steps[k, : self._counts[k]] for k in (0, 1))
            steps = np.concatenate((decodes, prefills))
            fit = fit_steps(self._scaled_prior(decodes, prefills), steps)
            self.model = from_terms(*fit, *self._drafts[1:] / self._drafts[0])
            # Each step corrects for the last, so errors do not add up over more than two.
            errors = np.sort(steps[:, TERMS] - steps[:, :TERMS] @ fit)
            overrun = max(float(errors[int(0.95 * (len(errors) - 1))]), 0.0)
            self.margin_ms = self._least_margin_ms + 2 * overrun
        return self.model

    def _scaled_prior(self, decodes: Array, prefills: Array) -> Array:
        """The starting model at the observed speed. It decides what the samples leave open."""
        prior = self._prior.copy()
        for steps, part in ((decodes if len(decodes) else prefills, ...), (prefills, _PREFILL)):
            if len(steps):
                ratio = steps[:, TERMS] / np.maximum(steps[:, :TERMS] @ prior, 1e-9)
                prior[part] *= np.median(ratio)
        return np.minimum(prior, 1e8)
