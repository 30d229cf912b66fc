"""Infer an engine's steps from the token streams that it sends."""

from gpusa.online.ticket import Ticket
from gpusa.online.timing import Step, Timing

WINDOW_STEPS = 4


class Pace:
    """Each step gives every decoding stream one token, so tokens per stream count the steps.

    A window that ends in first tokens is reported as prefill steps that share those prompts, and
    one with no prompt in flight as decode steps.
    """

    def __init__(self, timing: Timing, token_budget: int) -> None:
        self._timing, self._token_budget = timing, token_budget
        self.restart(0.0)

    def restart(self, now_ms: float) -> None:
        self._began_ms, self._tokens = now_ms, 0
        self._streams: set[Ticket] = set()
        self._prompts: list[int] = []

    def token(
        self, ticket: Ticket, count: int, first: bool, prefilling: bool, now_ms: float
    ) -> None:
        """`prefilling` says whether any prompt is still in flight."""
        if first:
            self._prompts.append(ticket.input_len)
        else:
            self._streams.add(ticket)
            self._tokens += count
        decoded = self._tokens / max(len(self._streams), 1)
        enough = decoded >= WINDOW_STEPS
        if (enough or not prefilling) if first else (enough and not prefilling):
            prompt = sum(self._prompts)
            steps = max(decoded, -(-prompt // self._token_budget), 1)
            context = sum(t.input_len + t.generated for t in self._streams)
            prefills = max(round(len(self._prompts) / steps), bool(prompt))
            step = Step(prefills, prompt / steps, len(self._streams), context)
            self._timing.observe(step, (now_ms - self._began_ms) / steps)
            self.restart(now_ms)
