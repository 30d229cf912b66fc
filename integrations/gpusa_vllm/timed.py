"""A real vLLM server whose forward pass is replaced by the time that a latency model gives it.

The front end, the scheduler and the block manager are vLLM's own. The idea is LLM-Emu's.
"""

import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from vllm.v1.executor.uniproc_executor import UniProcExecutor
from vllm.v1.outputs import ModelRunnerOutput

SETTINGS = {"model": str, "async_scheduling": bool}
OUTPUT_LEN = "timed_output_len"  # in `vllm_xargs`: the token that is to be the end of sequence


class _Request(NamedTuple):
    prompt_len: int
    output_len: float  # or infinity
    end_token: int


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
            type(value) is not SETTINGS.get(name) for name, value in given.items()
        ):
            raise ValueError(
                'gpusa_timed takes "model" (a string) and "async_scheduling" (a boolean)'
            )
        super()._init_executor()
        # Only now: vLLM's CPU worker fails to start in a process that has loaded Numba.
        from gpusa import latency, online

        model = online.for_steps(latency.resolve(given.get("model", latency.DEFAULT_PRESET)))
        self._step_ms = lambda shape: online.Step(*shape).ms(model)
        # The CPU platform turns it off, whatever the flag says.
        self.vllm_config.scheduler_config.async_scheduling = given.get("async_scheduling", True)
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

    def _run(self, output: Any) -> tuple[tuple[float, ...], ModelRunnerOutput]:
        for name in output.finished_req_ids:
            self._requests.pop(name, None)
        cached = output.scheduled_cached_reqs
        places = zip(cached.num_computed_tokens, cached.num_output_tokens, strict=True)
        progress = dict(zip(cached.req_ids, places, strict=True))  # (computed, made)
        for new in output.scheduled_new_reqs:
            request = self._requests[new.req_id] = _describe(new)
            made = len(new.prefill_token_ids) - request.prompt_len if new.prefill_token_ids else 0
            progress[new.req_id] = new.num_computed_tokens, made

        chunks = tokens = context = 0
        attended, sampled = 0.0, []
        for name, count in output.num_scheduled_tokens.items():
            (computed, made), request = progress[name], self._requests[name]
            ends = computed + count >= request.prompt_len + made
            if made and count == 1 and ends:
                context += computed + 1
            else:
                chunks, tokens = chunks + 1, tokens + count
                attended += count * (computed + count / 2)
            last = made + 1 >= request.output_len
            sampled.append([request.end_token if last else self._token] if ends else [])
        names = list(output.num_scheduled_tokens)
        reply: dict[str, Any] = {"req_ids": names, "sampled_token_ids": sampled}
        if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:
            reply["req_id_to_index"] = {name: k for k, name in enumerate(names)}
        shape = chunks, tokens, len(names) - chunks, context, attended
        return shape, ModelRunnerOutput(**reply)


def _describe(new: Any) -> _Request:
    sampling, prompt_len = new.sampling_params, len(new.prompt_token_ids)
    wanted = (sampling.extra_args or {}).get(OUTPUT_LEN)
    if not isinstance(wanted, int) or sampling.eos_token_id is None:
        return _Request(prompt_len, float("inf"), 0)
    return _Request(prompt_len, wanted, sampling.eos_token_id)
