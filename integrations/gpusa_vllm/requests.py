"""What a request of vLLM's asks for, and how it ended."""

import re
import time
from typing import Any

from vllm.v1.request import RequestStatus

from gpusa.online import Options, SeqState, read_terms
from gpusa_vllm.middleware import ARRIVED

COMPLETED = (
    RequestStatus.FINISHED_STOPPED,
    RequestStatus.FINISHED_LENGTH_CAPPED,
    RequestStatus.FINISHED_REPETITION,
)
# The ids that vLLM gives to one of `n` choices, and to one beam's next token.
PARTS = re.compile(r"\d+_(.+)|(.+)-[0-9a-f]+-beam-\d+(?:-[0-9a-f]+)?")
OVERRUN = 64  # tokens that may be made between a stop string and the abort that it brings


def make_seq(
    request: Any, options: Options, by_priority: bool, now: float
) -> tuple[SeqState, bool]:
    """(its state, whether a value in it was unusable)."""
    sampling, pooling = request.sampling_params, request.pooling_params
    fields = (sampling.extra_args if sampling else pooling.extra_kwargs) or {}
    slo, name, hint, malformed, tenant, waited_ms = read_terms(fields, options)
    if sampling and sampling.ignore_eos and not (sampling.stop or sampling.stop_token_ids):
        hint = request.max_tokens
    parts = PARTS.fullmatch(request.request_id)
    group = request.request_id if request.resumable else parts and (parts[1] or parts[2])
    began = fields.get(ARRIVED) if parts and parts[2] else None
    here_ms = _since_ms(request.arrival_time)
    total_ms = waited_ms + (_since_ms(began) if isinstance(began, float) else here_ms)
    priority = request.priority if by_priority else 0
    given = request.num_prompt_tokens, slo, name, request.max_tokens, hint, priority, tenant
    return SeqState(request, now - total_ms, *given, group, max(total_ms - here_ms, 0)), malformed


def _since_ms(wall_time: float) -> float:
    seconds = time.time() - wall_time
    return 1000 * seconds if 0 < seconds < 1e9 else 0.0


def completed(request: Any, tokenizer: Any) -> bool:
    """The front end ends a request that meets a stop string by aborting it, like one whose client
    has left. Its last tokens tell the two apart."""
    stops = getattr(request.sampling_params, "stop", None)
    if request.status != RequestStatus.FINISHED_ABORTED or not (stops and tokenizer):
        return request.status in COMPLETED
    tail = request.output_token_ids[-OVERRUN - min(max(map(len, stops)), 1024) :]
    text = tokenizer.decode(list(tail))
    return any(stop in text for stop in stops)
