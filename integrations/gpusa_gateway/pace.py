"""Infer an engine's steps from the token streams that it sends."""

from gpusa.online import Step, Ticket, Timing

WINDOW_STEPS = 4


class Pace:
    """Each step gives every decoding stream one token, so tokens per stream count the steps.

    A window ends in first tokens, or with no prompt in flight. Its prompts are shared among the
    steps that gave first tokens, and its other steps only decoded.
    """

    def __init__(self, timing: Timing, token_budget: int) -> None:
        self._timing, self._token_budget = timing, token_budget
        self.restart(0.0)

    def restart(self, now_ms: float) -> None:
        self._began_ms, self._tokens = now_ms, 0
        self._bursts = self._burst_at = 0  # steps that gave first tokens; `_tokens` at the last
        self._streams: set[Ticket] = set()
        self._prompts: list[int] = []

    def token(
        self, ticket: Ticket, count: int, first: bool, prefilling: bool, now_ms: float
    ) -> None:
        """`prefilling` says whether any prompt is still in flight."""
        if first:
            self._prompts.append(ticket.input_len)
            stepped = self._streams and self._tokens - self._burst_at >= len(self._streams)
            if stepped or not self._bursts:
                self._bursts += 1
            self._burst_at = self._tokens
        else:
            self._streams.add(ticket)
            self._tokens += count
        decoded = self._tokens / max(len(self._streams), 1)
        enough = decoded >= WINDOW_STEPS
        if (enough or not prefilling) if first else (enough and not prefilling):
            prompt = sum(self._prompts)
            least = max(-(-prompt // self._token_budget), 1)
            steps = max(decoded, least)
            # A sliver of a step that only decoded would be blamed for all of the window's noise.
            plain = steps - max(self._bursts, least)
            prefill_steps = steps - plain if plain >= 1 else steps
            context = sum(t.input_len + t.generated for t in self._streams)
            prefills = max(round(len(self._prompts) / prefill_steps), bool(prompt))
            step = Step(prefills, prompt / prefill_steps, len(self._streams), context)
            self._timing.observe_run(step, prefill_steps, steps, now_ms - self._began_ms)
            self.restart(now_ms)
