"""What a request of vLLM's asks for, and how it ended."""

import re
import struct
import time
from typing import Any

import torch
from vllm.outputs import RequestError
from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs, FinishReason
from vllm.v1.request import RequestStatus

from gpusa.online import Options, SeqState, read_terms
from gpusa_vllm.middleware import ARRIVED, ARRIVED_FORMAT

COMPLETED = (
    RequestStatus.FINISHED_STOPPED,
    RequestStatus.FINISHED_LENGTH_CAPPED,
    RequestStatus.FINISHED_REPETITION,
)
# The ids that vLLM gives to one of `n` choices, and to one beam's next token.
PARTS = re.compile(r"\d+_(.+)|(.+)-[0-9a-f]+-beam-\d+(?:-[0-9a-f]+)?")
REFUSAL = "The server cannot meet this request's SLO, and has not run it. Try again."
OVERRUN = 64  # tokens that may be made between a stop string and the abort that it brings


def make_seq(request: Any, options: Options, by_priority: bool, now: float) -> tuple[SeqState, str]:
    """(Its state, what is wrong with its fields if anything is)."""
    sampling, pooling = request.sampling_params, request.pooling_params
    fields = (sampling.extra_args if sampling else pooling.extra_kwargs) or {}
    slo, name, hint, malformed, tenant, waited_ms = read_terms(fields, options)
    if sampling and sampling.ignore_eos and not (sampling.stop or sampling.stop_token_ids):
        hint = request.max_tokens
    parts = PARTS.fullmatch(request.request_id)
    group = parts and (parts[1] or (parts[2] if request.max_tokens == 1 else None))
    group = request.request_id if request.resumable else group
    here_ms = total_ms = _since_ms(request.arrival_time)
    if isinstance(began := fields.get(ARRIVED), bytes):  # which no client's JSON can hold
        total_ms = _since_ms(*struct.unpack(ARRIVED_FORMAT, began))
    total_ms += waited_ms
    adapter = request.lora_request.lora_int_id if request.lora_request else 0
    priority = request.priority if by_priority else 0
    given = request.num_prompt_tokens, slo, name, request.max_tokens, hint, priority, tenant
    claimed_ms = max(total_ms - here_ms, 0)
    return SeqState(request, now - total_ms, *given, group, claimed_ms, adapter), malformed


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


def refuse(request: Any, replies: dict[int, Any]) -> None:
    """Add to vLLM's `replies` the output that tells a client that its request was shed."""
    output = EngineCoreOutput(request.request_id, [], finish_reason=FinishReason.ERROR)
    output.events, output.trace_headers = request.take_events(), request.trace_headers
    if hasattr(output, "error"):  # newer releases turn this into a 503 with the message
        output.error = RequestError("slo_unattainable", REFUSAL, retryable=True)
    if request.pooling_params:
        # The front end shuts down on a pooling reply with no tensor, and would serve an empty one
        # as a result. A cache miss is the only error that every release passes on for pooling.
        output.pooling_output, output.mm_cache_miss_hashes = torch.empty(0), ["slo_unattainable"]
    reply = replies.setdefault(request.client_index, EngineCoreOutputs())
    reply.outputs = [*reply.outputs, output]
