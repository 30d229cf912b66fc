"""A real vLLM server whose forward pass is replaced by the time that a latency model gives it.

The front end, the scheduler and the block manager are vLLM's own. The idea is LLM-Emu's.
"""

import math
import random
import time
from concurrent.futures import Future
from typing import Any

from vllm.v1.executor.uniproc_executor import UniProcExecutor
from vllm.v1.outputs import DraftTokenIds, ModelRunnerOutput

SETTINGS = {"model": (str,), "async_scheduling": (bool,), "accepted": (int, float)}
OUTPUT_LEN = "timed_output_len"  # in `vllm_xargs`: the token that is to be the end of sequence


class _Request:
    def __init__(self, new: Any) -> None:
        sampling, self._prompt_len = new.sampling_params, len(new.prompt_token_ids)
        wanted, self._end_token = (sampling.extra_args or {}).get(OUTPUT_LEN), sampling.eos_token_id
        self._output_len = (
            wanted if isinstance(wanted, int) and self._end_token is not None else math.inf
        )
        self.restart(len(new.prefill_token_ids or new.prompt_token_ids) - self._prompt_len)

    def restart(self, made: int) -> None:
        """After an eviction, the output so far is prefilled too."""
        self._made, self.prefill_len = made, self._prompt_len + made

    def next(self, token: int) -> int:
        self._made += 1
        return self._end_token if self._made >= self._output_len else token


class _Later(Future[Any]):
    def __init__(self, value: Any, ready: float) -> None:
        super().__init__()
        self._ready = ready
        self.set_result(value)

    def result(self, timeout: float | None = None) -> Any:
        time.sleep(max(self._ready - time.monotonic(), 0))
        return super().result()


class TimedExecutor(UniProcExecutor):
    """The model that vLLM is given is loaded, and only sizes the KV cache: give it a tiny one."""

    def _init_executor(self) -> None:
        given = self.vllm_config.additional_config.get("gpusa_timed", {})
        if not isinstance(given, dict) or any(
            type(value) not in SETTINGS.get(name, ()) for name, value in given.items()
        ):
            raise ValueError(
                'gpusa_timed takes "model" (a string), "async_scheduling" (a boolean) '
                'and "accepted" (a number)'
            )
        super()._init_executor()
        # Only now: vLLM's CPU worker fails to start in a process that has loaded Numba.
        from gpusa import latency, online

        model = online.for_steps(latency.resolve(given.get("model", latency.DEFAULT_PRESET)))
        self._drafts, accepted = (
            self.vllm_config.num_speculative_tokens,
            given.get("accepted", model.accepted),
        )
        if not 0 <= accepted <= self._drafts:
            raise ValueError(
                f"gpusa_timed: {accepted:g} drafts cannot be accepted of the {self._drafts} "
                "that --speculative-config asks for"
            )
        self._acceptance, self._random = accepted / max(self._drafts, 1), random.Random(0)
        self._drafting: list[str] = []
        self._step_ms = lambda shape: online.Step(*shape).ms(model)
        # The CPU platform turns it off, whatever the flag says. vLLM refuses it beside n-grams.
        overlap = given.get("async_scheduling", not self._drafts)
        self.vllm_config.scheduler_config.async_scheduling = overlap
        self._token = self.vllm_config.model_config.get_vocab_size() // 2  # seldom a special one
        self._requests: dict[str, _Request] = {}
        self._busy_until, self._sampled = 0.0, _Later(None, 0.0)

    def execute_model(self, scheduler_output: Any, non_block: bool = False) -> Any:
        shape, reply = self._run(scheduler_output)
        if not scheduler_output.num_scheduled_tokens:
            return _Later(reply, 0.0) if non_block else reply
        self._busy_until = max(self._busy_until, time.monotonic()) + self._step_ms(shape) / 1000
        self._sampled = _Later(reply, self._busy_until)
        return _Later(None, 0.0) if non_block else None

    def sample_tokens(self, grammar_output: Any, non_block: bool = False) -> Any:
        return self._sampled if non_block else self._sampled.result()

    def take_draft_token_ids(self) -> DraftTokenIds:
        return DraftTokenIds(self._drafting, [[self._token] * self._drafts for _ in self._drafting])

    def _run(self, output: Any) -> tuple[tuple[float, ...], ModelRunnerOutput]:
        for name in output.finished_req_ids:
            self._requests.pop(name, None)
        cached = output.scheduled_cached_reqs
        computed = dict(zip(cached.req_ids, cached.num_computed_tokens, strict=True))
        for name, made in zip(cached.req_ids, cached.num_output_tokens, strict=True):
            if name in cached.resumed_req_ids:
                self._requests[name].restart(made)
        for new in output.scheduled_new_reqs:
            self._requests[new.req_id], computed[new.req_id] = (
                _Request(new),
                new.num_computed_tokens,
            )

        chunks = tokens = context = drafted = 0
        attended, sampled = 0.0, []
        for name, count in output.num_scheduled_tokens.items():
            request, done = self._requests[name], computed[name]
            drafts = len(output.scheduled_spec_decode_tokens.get(name, ()))
            count, drafted = count - drafts, drafted + drafts
            if done >= request.prefill_len:
                context += done + 1
            else:
                chunks, tokens = chunks + 1, tokens + count
                attended += count * (done + count / 2)
            accepted = sum(self._random.random() < self._acceptance for _ in range(drafts))
            ends = done + count >= request.prefill_len
            sampled.append([request.next(self._token) for _ in range(ends * (1 + accepted))])
        names = list(output.num_scheduled_tokens)
        self._drafting = [name for name, made in zip(names, sampled, strict=True) if made]
        reply: dict[str, Any] = {"req_ids": names, "sampled_token_ids": sampled}
        if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:
            reply["req_id_to_index"] = {name: k for k, name in enumerate(names)}
        shape = chunks, tokens, len(names) - chunks, context, attended, drafted
        return shape, ModelRunnerOutput(**reply)
