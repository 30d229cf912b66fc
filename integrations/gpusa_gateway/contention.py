"""Whether a backend's requests delay one another. If they do not, holding some back only loses."""

import numpy as np

REMEMBERED, LEAST, JUDGE_EVERY = 256, 24, 8  # requests
EXPLAINED = 0.3  # of the variance that a request's own size leaves, the load must explain this much
DELAY = 0.2, 20.0  # and one request in ten must have lost this share of its time to it, plus ms
_OWN = 3  # columns that describe the request itself


class Contention:
    """Regresses latency on the load that each request found at the backend."""

    def __init__(self) -> None:
        self.shown = False
        self._rows, self._count = np.zeros((REMEMBERED, _OWN + 4)), 0

    def first_token(self, prompt: float, prompts_ahead: float, ms: float) -> None:
        self._add(1, prompt, 0, prompts_ahead, 0, 0, ms)

    def whole_reply(self, prompt: float, output: float, tokens_in_flight: float, ms: float) -> None:
        self._add(1, prompt, output, 0, tokens_in_flight, tokens_in_flight * output, ms)

    def _add(self, *row: float) -> None:
        self._rows[self._count % REMEMBERED] = row
        self._count += 1
        if self._count >= LEAST and self._count % JUDGE_EVERY == 0:
            self.shown = self._judge()

    def _judge(self) -> bool:
        rows = self._rows[: self._count]
        features, ms = rows[:, :-1] / np.maximum(rows[:, :-1].max(0), 1), rows[:, -1]
        full, own = (np.linalg.lstsq(x, ms)[0] for x in (features, features[:, :_OWN]))
        left = np.square(ms - features @ full).sum(), np.square(ms - features[:, :_OWN] @ own).sum()
        delay = features[:, _OWN:] @ full[_OWN:]
        delayed = (delay > DELAY[0] * ms + DELAY[1]).mean()
        # Holding hides the delays that called for it, so less keeps it on than turned it on.
        strictness = 0.25 if self.shown else 1.0
        return bool(
            left[0] < (1 - EXPLAINED * strictness) * left[1] and delayed >= 0.1 * strictness
        )
