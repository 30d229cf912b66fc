"""Infer an engine's steps from the token streams and the whole replies that it sends."""

import math
from typing import NamedTuple

from gpusa.online import SeqState, Step, Timing

WINDOW_STEPS, QUIET_STEPS = 8, 32  # the least; the most, while no prompt comes
LATE_STEPS = 8  # a stream that falls this far behind is not decoding
EVENTS_REMEMBERED = 2000
SURPRISE = 1.3  # a factor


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

    def __init__(self, timing: Timing, token_budget: int, trusts_model: bool = False) -> None:
        self._timing, self._token_budget, self._trusts_model = timing, token_budget, trusts_model
        self.tokens_an_event = 1.0  # more with a stream interval
        self._assumed = 1.0  # the same, when the steps that are remembered began
        self._step = self._events = 0.0
        self._window_steps = WINDOW_STEPS
        self._streams: dict[SeqState, float] = {}  # the step by which each should be heard again
        self.restart(0.0)

    def restart(self, now_ms: float) -> None:
        self._began_ms, self._began_step, self._attended = now_ms, self._step, 0.0
        self._bursts, self._burst_step = 0, -1.0  # steps with first tokens, and the last of them
        self._prompts: list[int] = []

    @property
    def events_a_window(self) -> int:
        return int(self._window_steps * len(self._streams) / self.tokens_an_event) + 1

    def tokens(self, seq: SeqState, count: float, first: bool = False) -> None:
        """`count` tokens have come since the stream's last."""
        self._streams[seq] = self._step + count + LATE_STEPS
        if not first:
            self._step += count / len(self._streams)

    def first_token(self, seq: SeqState, prefilling: bool, now_ms: float) -> None:
        """`prefilling` says whether any prompt is still in flight."""
        self._prompts.append(left := max(seq.input_len - seq.prefilled, 1))
        self._attended += left * (seq.input_len - left / 2)
        self._bursts += self._step - self._burst_step > 0.5
        self._burst_step, self._window_steps = self._step, WINDOW_STEPS
        if self._step - self._began_step >= WINDOW_STEPS or not prefilling:
            self._end_window(now_ms)

    def mark(self, prefilling: bool, now_ms: float) -> None:
        """A later token has only just come, and all streams' tokens have been told."""
        if self._step - self._began_step >= WINDOW_STEPS and not prefilling:
            self._window_steps = min(2 * self._window_steps, QUIET_STEPS)
            self._end_window(now_ms)

    def streamed(self, tokens: int, events: int) -> None:
        """A whole stream had these. If events hold more or less than was thought, the steps that
        were inferred from them are wrong."""
        self._events = min(self._events + events, max(EVENTS_REMEMBERED, events))
        self.tokens_an_event += (tokens - events * self.tokens_an_event) / self._events
        if not 1 / SURPRISE < self.tokens_an_event / self._assumed < SURPRISE:
            self._assumed, self._began_ms = self.tokens_an_event, math.inf  # this window too
            self._timing.forget()

    def leave(self, seq: SeqState) -> None:
        self._streams.pop(seq, None)

    def _end_window(self, now_ms: float) -> None:
        self._streams = {seq: due for seq, due in self._streams.items() if due >= self._step}
        prompt, streams = sum(self._prompts), [seq for seq in self._streams if seq.generated]
        least = max(-(-prompt // self._token_budget), 1)
        steps = max(self._step - self._began_step, least)
        # A sliver of a step that only decoded would be blamed for all of the window's noise.
        plain = steps - max(self._bursts, least)
        prefill_steps = steps - plain if plain >= 1 else steps
        context = sum(seq.input_len + seq.generated for seq in streams)
        prefills = max(round(len(self._prompts) / prefill_steps), bool(prompt))
        attended = self._attended / prefill_steps
        step = Step(prefills, prompt / prefill_steps, len(streams), context, attended)
        self._timing.observe_run(step, prefill_steps, steps, now_ms - self._began_ms)
        if self._trusts_model and not (prompt or self._events):
            self._count_by_model(step, (now_ms - self._began_ms) / steps)
        self.restart(now_ms)

    def _count_by_model(self, step: Step, ms: float) -> None:
        """Until a stream reports its usage. If events of several tokens were counted as one, their
        streams would seem to be always behind, and every prompt would be held for them."""
        ratio = ms / max(step.ms(self._timing.model), 1e-3)
        if not 1 / SURPRISE < ratio < SURPRISE:
            self.tokens_an_event = max(self.tokens_an_event * ratio, 1.0)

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
