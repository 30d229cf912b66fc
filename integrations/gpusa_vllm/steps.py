"""The steps that the engine has been given and has not finished."""

from collections import deque
from typing import Any, NamedTuple

from gpusa.online import SeqState, Step, Timing


class Launch(NamedTuple):
    output: Any  # vLLM's SchedulerOutput
    at_ms: float
    step: Step
    first_tokens: list[SeqState]


class Steps:
    def __init__(self, timing: Timing) -> None:
        self._timing, self._ended_ms, self._first_tokens = timing, 0.0, 0
        self._launches: deque[Launch] = deque(maxlen=64)

    @property
    def under_way(self) -> bool:
        return bool(self._launches)

    def launched(
        self, output: Any, at_ms: float, seqs: list[SeqState], chunked: set[SeqState]
    ) -> None:
        """`seqs` are the requests in the step. Those in `chunked` prefill; the rest decode."""
        counts, drafts = output.num_scheduled_tokens, output.scheduled_spec_decode_tokens
        tokens, attended, encoded, first_tokens = 0, 0.0, 0, []
        for seq in chunked:
            request, name = seq.request, seq.request.request_id
            count = counts[name] - len(drafts.get(name, ()))
            tokens += count
            attended += count * (request.num_computed_tokens - count / 2)
            items = output.scheduled_encoder_inputs.get(name, ())
            encoded += sum(map(request.get_num_encoder_embeds, items))
            if not request.is_prefill_chunk and seq.first_token_ms is None:
                first_tokens.append(seq)
        context = sum([seq.request.num_computed_tokens for seq in seqs if seq not in chunked])
        decodes, drafted = len(seqs) - len(chunked), sum(map(len, drafts.values()))
        step = Step(len(chunked), tokens, decodes, context, attended, drafted, encoded)
        self._launches.append(Launch(output, at_ms, step, first_tokens))

    def free_at(self, now_ms: float) -> float:
        """When the next step can start. With async scheduling, it is chosen a step ahead."""
        end = self._ended_ms
        for launch in self._launches:
            end = max(end, launch.at_ms) + launch.step.ms(self._timing.model)
        return max(end, now_ms)

    def ended(self, output: Any, now_ms: float) -> None:
        if not any(launch.output is output for launch in self._launches):
            return
        while True:
            launch = self._launches.popleft()
            for seq in launch.first_tokens:
                seq.first_token_ms = now_ms
            if launch.output is output:
                break
        # With steps overlapping, one starts only when the one before it ends. Without, requests
        # that decode also wait through the engine's own work between the two.
        began = self._ended_ms if launch.step.decodes else max(launch.at_ms, self._ended_ms)
        if began:  # or else the hook has taken over in mid-traffic, and has seen no step end
            self._timing.observe(launch.step, now_ms - began)
        self._ended_ms, self._first_tokens = now_ms, len(launch.first_tokens)

    def replied(self, output: Any, replies: dict[int, Any]) -> None:
        """Learn how many drafts the step that has just ended had, and how many it kept."""
        drafts = output.scheduled_spec_decode_tokens
        made = [out for reply in replies.values() for out in reply.outputs if out.new_token_ids]
        drafted = sum(len(drafts.get(out.request_id, ())) for out in made)
        accepted = sum(len(out.new_token_ids) - 1 for out in made)
        self._timing.observe_drafts(max(len(made) - self._first_tokens, 0), drafted, accepted)
