"""The timed executor, and the hook at a GPU's speed."""

import asyncio
import json

import pytest
import servers

from gpusa import LatencyModel
from gpusa.client.endpoint import connect
from gpusa.online import published_model

PRESET = "llama-70b-4xh100"


@pytest.fixture(scope="module")
def server(tiny, tmp_path_factory):
    log, timing = tmp_path_factory.mktemp("timed") / "log", {"model": PRESET}
    flags = *servers.HOOK, "--max-num-batched-tokens", 8192, "--block-size", 32
    settings = {"model": PRESET, "shed": True}
    with servers.timed_server(tiny, log, timing, *flags, gpusa=settings) as running:
        yield running.ready().planning()
        assert running.metric("gpusa_fallbacks_total") == 0


def complete(server, *arguments, **extra):
    async def send():
        async with connect(server.url) as endpoint:
            return await endpoint.complete(*arguments, **extra)

    return asyncio.run(send())


def test_no_reply_comes_sooner_than_the_model_allows(server):
    model, reply = LatencyModel.preset(PRESET), complete(server, 8000, 20)
    assert reply.output_len == 20 and reply.ttft_ms > model.prefill_ms(1, 8000)
    assert reply.e2e_ms > model.prefill_ms(1, 8000) + model.decode_ms(1, 8000, 19)


def test_a_request_ends_at_a_length_that_the_scheduler_cannot_know(server):
    reply = complete(server, 10, 4000, ignore_eos=False, vllm_xargs={"timed_output_len": 7})
    assert (reply.error, reply.output_len) == (None, 7)


def test_the_hook_publishes_the_model_that_it_has_learned(server):
    for _ in range(2):
        complete(server, 2000, 60)
    model = servers.wait_for(lambda: published_model(server.get("/metrics").encode().splitlines()))
    true = LatencyModel.preset(PRESET)
    assert model != true and 0.5 < model.decode_ms(1, 2000, 1) / true.decode_ms(1, 2000, 1) < 5


def test_a_client_sees_that_it_was_shed(server):
    reply = complete(server, 8000, 5, vllm_xargs={"slo_ttft_ms": 0})
    assert reply.error and not reply.output_len
    servers.wait_for(lambda: server.metric("gpusa_requests_total", 'outcome="shed"') == 1)
    assert complete(server, 10, 5).error is None


def test_drafts_are_timed_and_the_hook_learns_them(tiny, tmp_path):
    drafts = "--speculative-config", json.dumps({"method": "ngram", "num_speculative_tokens": 3})
    timing, plain = {"model": PRESET, "accepted": 2}, LatencyModel.preset(PRESET)
    with servers.timed_server(tiny, tmp_path / "log", timing, *servers.HOOK, *drafts) as server:
        server.ready().planning()
        replies = [complete(server, 100, 300) for _ in range(2)]
        ending = complete(server, 10, 4000, ignore_eos=False, vllm_xargs={"timed_output_len": 50})
        model = servers.wait_for(
            lambda: published_model(server.get("/metrics").encode().splitlines())
        )
    assert [reply.output_len for reply in (*replies, ending)] == [300, 300, 50]
    assert replies[1].e2e_ms > plain.decode_ms(1, 100, 300) / 4
    assert (model.drafts, model.accepted) == pytest.approx((3, 2), rel=0.15)
