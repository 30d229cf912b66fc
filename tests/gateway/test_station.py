import asyncio

import pytest
from engine_stub import WHOLE
from servers import wait_for

from gpusa.online import Options

LONG = "word " * 3000
KNOWN = Options(model="llama-3.1-8b-h100", learn_latency=False)


def burst(post, gateway, count, **fields):
    replies = [post(gateway.port, f"{id(fields)} {k} {LONG}", **fields) for k in range(count)]
    assert {reply.getresponse().status for reply in replies} == {200}


@pytest.mark.parametrize("stream", [True, False])
def test_a_backend_that_serves_all_together_is_learned_and_never_paced(start, stubs, post, stream):
    gateway, stubs[0].prefill_seconds = start(slots=None), 2.0  # dwarfs a busy host's delays
    for _ in range(3):
        stubs[0].most_active = 0
        burst(post, gateway, 32, stream=stream, max_tokens=40)
        assert stubs[0].most_active == 32
        wait_for(lambda: not stubs[0].active)
    assert gateway.station().dispatcher.timing.settled and not gateway.station().holding


@pytest.mark.parametrize("stream", [True, False])
def test_holding_begins_once_requests_are_seen_to_delay_one_another(start, stubs, post, stream):
    """Outputs of two lengths tell prefill time from decode time, which takes a busy host longer."""
    gateway, stubs[0].prefill_seconds = start(slots=None), 0.1
    stubs[0].one_at_a_time = asyncio.Lock()
    for tokens in (2, 20, *[2] * 10):
        stubs[0].most_active = 0
        burst(post, gateway, 40, stream=stream, max_tokens=tokens)
        wait_for(lambda: not stubs[0].active)
        if held := gateway.station().holding and stubs[0].most_active <= 20:  # or else over 30
            break
    assert held


@pytest.mark.parametrize("silent", ["mute", "hold"])
def test_a_silent_stream_stops_nobody(start, stubs, post, silent):
    gateway, slos = start(slots=None, options=KNOWN), {"slo_tpot_ms": 20}
    post(gateway.port, f"{silent} {LONG * 3}", max_tokens=900, vllm_xargs=slos)
    wait_for(lambda: stubs[0].active)
    burst(post, gateway, 3)
    stubs[0].release.set()
    wait_for(lambda: gateway.metric("gpusa_requests_total") == 4)


def queue_up(post, gateway, stub, requests):
    replies = [post(gateway.port, "hold")]
    wait_for(lambda: stub.active)
    replies += [post(gateway.port, prompt, **fields) for prompt, fields in requests]
    gateway.waiting(len(requests))
    stub.release.set()
    assert {reply.getresponse().read() for reply in replies} == {WHOLE}
    return stub.prompts()[1:]


def test_priority_comes_before_the_plan(start, stubs, post):
    requests = [("small", {}), (f"urgent {LONG}", {"priority": -1}), ("last", {"priority": 3})]
    assert queue_up(post, start(), stubs[0], requests) == ["urgent", "small", "last"]


def test_a_tenant_gets_its_share_beside_a_flood(start, stubs, post):
    tenant = {"headers": {"x-llm-d-inference-fairness-id": "b"}, "vllm_xargs": {"tenant": "a"}}
    requests = [("flood " * 90, {"vllm_xargs": {"tenant": "a"}})] * 20 + [("other " * 180, tenant)]
    gateway = start(options=Options(tenant_shares={"b": 0.5}))
    assert queue_up(post, gateway, stubs[0], requests).index("other") <= 3


def test_shedding_is_a_429_and_is_counted(start, stubs, post):
    gateway = start(options=Options(shed=True))
    post(gateway.port, "hold").getresponse()
    reply = post(gateway.port, "late", vllm_xargs={"slo_ttft_ms": 50}).getresponse()
    assert (reply.status, reply.headers["Retry-After"]) == (429, "1")
    assert stubs[0].prompts() == ["hold"]
    assert gateway.metric("gpusa_requests_total") == 1
    assert gateway.metric("gpusa_requests_total", 'outcome="shed"') == 1


def test_an_estimate_refuses_nothing(start, post):
    assert post(start(kv_tokens=500).port, LONG).getresponse().read() == WHOLE


def test_a_batch_takes_a_slot_for_each_prompt_and_counts_once(start, stubs, post):
    gateway, stubs[0].token_seconds = start(slots=4), 0.2
    batch = post(gateway.port, ["a", "b"], n=2, max_tokens=9).getresponse()
    after = post(gateway.port)
    gateway.waiting(1)
    assert batch.read() and after.getresponse().read() == WHOLE
    wait_for(lambda: gateway.metric("gpusa_requests_total") == 2)
    assert not len(gateway.station().dispatcher)
