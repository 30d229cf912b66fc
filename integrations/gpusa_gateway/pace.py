"""Infer an engine's steps from the token streams and the whole replies that it sends."""

from typing import NamedTuple

from gpusa.online import SeqState, Step, Timing

WINDOW_STEPS = 4


class Traffic(NamedTuple):
    """At one backend, at one moment."""

    ahead: float = 0  # prompt tokens that it has yet to prefill
    sequences: float = 0  # in flight
    context: float = 0  # their prompts' tokens
    prompts: float = 0  # sent so far
    prompt_tokens: float = 0


class Pace:
    """Each step gives every decoding stream one token, so tokens per stream count the steps.

    A window ends in first tokens, or with no prompt in flight. Its prompts are shared among the
    steps that gave first tokens, and its other steps only decoded.
    """

    def __init__(self, timing: Timing, token_budget: int) -> None:
        self._timing, self._token_budget = timing, token_budget
        self.restart(0.0)

    def restart(self, now_ms: float) -> None:
        self._began_ms, self._tokens, self._attended = now_ms, 0.0, 0.0
        self._bursts, self._burst_at = 0, 0.0  # steps with first tokens; `_tokens` at the last
        self._streams: set[SeqState] = set()
        self._prompts: list[int] = []

    def token(
        self, seq: SeqState, count: float, first: bool, prefilling: bool, now_ms: float
    ) -> None:
        """`prefilling` says whether any prompt is still in flight."""
        if first:
            self._prompts.append(left := max(seq.input_len - seq.prefilled, 1))
            self._attended += left * (seq.input_len - left / 2)
            stepped = self._streams and self._tokens - self._burst_at >= len(self._streams)
            if stepped or not self._bursts:
                self._bursts += 1
            self._burst_at = self._tokens
        else:
            self._streams.add(seq)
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
            attended = self._attended / prefill_steps
            step = Step(prefills, prompt / prefill_steps, len(self._streams), context, attended)
            self._timing.observe_run(step, prefill_steps, steps, now_ms - self._began_ms)
            self.restart(now_ms)

    def reply(self, prompt: int, output: int, before: Traffic, after: Traffic, ms: float) -> None:
        """A reply that was not streamed took one step for each token, after the prompts up to its
        own. Those steps also prefilled what was sent meanwhile, as far as they had room."""
        budget, first = self._token_budget, before.ahead + prompt
        steps = -(-first // budget) + output - 1
        tokens = min(before.ahead + after.prompt_tokens - before.prompt_tokens, steps * budget)
        prefill_steps = min(max(after.prompts - before.prompts, tokens / budget, 1), steps)
        decodes = round((before.sequences + after.sequences) / 2) + 1
        context = (before.context + after.context) / 2 + prompt + decodes * output / 2
        step = Step(1, tokens / prefill_steps, decodes, context)
        self._timing.observe_run(step, prefill_steps, steps, ms)
