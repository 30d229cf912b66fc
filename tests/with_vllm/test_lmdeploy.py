"""What gpusa sends and parses, against LMDeploy's own protocol classes. Its engine needs a GPU."""

import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from gpusa_gateway.prompts import Estimator
from gpusa_gateway.protocol import Call
from gpusa_gateway.routes import Kind

from gpusa.client.endpoint import Endpoint
from gpusa.client.stream import Stream
from gpusa.online.options import Options
from gpusa.online.sequence import Slo
from gpusa.simulation.replaying import slo_fields
from gpusa.simulation.workload import Arrival


@pytest.fixture(scope="module")
def lm():
    # `make test-vllm` unpacks the package here; importing it whole would load its engine.
    return SimpleNamespace(
        **runpy.run_path(Path(sys.prefix, "lmdeploy/lmdeploy/serve/openai/protocol.py"))
    )


def test_it_accepts_what_is_sent(lm):
    fields = slo_fields(Arrival(0, "chat", 1, 1, Slo(ttft_ms=5)))
    request = lm.CompletionRequest(**Endpoint(None, "", "m").request(7, 9, **fields))
    assert len(request.prompt.split()) == 7 and request.model_dump()["max_tokens"] == 9
    assert request.ignore_eos and request.stream and request.stream_options.include_usage


def test_its_requests_are_read(lm):
    messages = [{"role": "user", "content": "x" * 384}]
    request = lm.ChatCompletionRequest(
        model="m", messages=messages, max_completion_tokens=9, stream=True
    )
    call = Call(Kind.GENERATION, "POST", "/", "", {}, request.model_dump_json().encode())
    ask = call.read(Options(), Estimator()).ask
    assert (ask.input_len, ask.max_tokens, ask.streams) == (100, 9, True)


@pytest.mark.parametrize("reason, error", [("length", False), ("error", True), ("abort", True)])
@pytest.mark.parametrize("chat", [True, False])
def test_its_streams_are_read(lm, chat, reason, error):
    def event(finish=None, usage=None):
        if chat:
            delta = lm.DeltaMessage(role="assistant", content="a")
            choice = lm.ChatCompletionResponseStreamChoice(
                index=0, delta=delta, finish_reason=finish
            )
        else:
            choice = lm.CompletionResponseStreamChoice(index=0, text="a", finish_reason=finish)
        kind = lm.ChatCompletionStreamResponse if chat else lm.CompletionStreamResponse
        return (
            f"data: {kind(model='m', choices=[choice], usage=usage).model_dump_json()}\n\n".encode()
        )

    stream = Stream()
    stream.feed(event() + event(reason, lm.UsageInfo(prompt_tokens=4, completion_tokens=3)))
    assert (stream.chunks, stream.tokens, stream.prompt_tokens) == (2, 3, 4)
    assert stream.finished and bool(stream.error) == error


def test_its_whole_responses_and_errors_are_read(lm):
    usage, stream = lm.UsageInfo(prompt_tokens=4, completion_tokens=3), Stream()
    choice = lm.CompletionResponseChoice(index=0, text="a b c", finish_reason="stop")
    stream.read(
        lm.CompletionResponse(model="m", choices=[choice], usage=usage).model_dump_json().encode()
    )
    assert (stream.tokens, stream.error) == (3, None)
    stream.read(
        json.dumps(lm.ErrorResponse(message="no", type="x", code=400).model_dump()).encode()
    )
    assert stream.error == "no"
