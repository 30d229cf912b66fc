import json
import logging
import random

import pytest
from engine_stub import WHOLE
from prometheus_client import generate_latest
from servers import wait_for

from gpusa import LatencyModel
from gpusa.client.endpoint import words
from gpusa.online import Metrics, SeqState, published_model

CHAT = "POST /v1/chat/completions"


def test_by_model_and_the_union_of_the_lists(start, stubs, post):
    stubs[0].models, stubs[1].models = ["base", "a"], ["base", "b"]
    gateway = start(2)
    for k, name in enumerate(["a", "a", "b", "b", "base", "base"]):
        assert post(gateway.port, f"p{k}", model=name).getresponse().read() == WHOLE
    assert [{body["model"] for _, body in stub.seen} for stub in stubs] == [
        {"a", "base"},
        {"b", "base"},
    ]
    assert [m["id"] for m in json.loads(gateway.get("/v1/models"))["data"]] == ["base", "a", "b"]
    assert post(gateway.port, model="absent").getresponse().status == 404
    stubs[1].models.append("loaded just now")
    assert post(gateway.port, model="loaded just now").getresponse().read() == WHOLE
    stubs[1].stop()
    assert post(gateway.port, model="b").getresponse().status == 503
    stubs[1].start()


@pytest.mark.parametrize(
    "route",
    [
        *("POST /v1/embeddings?a=%2F&b", "POST /tokenize", "POST /v1/audio/transcriptions"),
        *("OPTIONS /v1/chat/completions", "OPTIONS /v1/models", "POST /v1/messages?beta=true"),
    ],
)
def test_other_routes_pass_through(start, stubs, post, route):
    body = b"\xff not JSON" if "audio" in route else b'{"input": "a"}'
    reply = post(start().port, route=route, body=body).getresponse()
    assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (200, "*")
    assert stubs[0].others == [(*route.split(), body)]


@pytest.mark.parametrize(
    "path",
    [
        *("/sleep", "/v1/load_lora_adapter", "/v1/completions/../../reset_prefix_cache"),
        *("/v1/responses/../../sleep", "/v1/responses/%2e%2e%2f%2e%2e%2fsleep"),
    ],
)
def test_administration_is_closed(start, stubs, post, path):
    assert post(start().port, route=f"POST {path}").getresponse().status == 404
    assert not stubs[0].others


def test_an_opened_route_goes_to_every_backend(start, stubs, post):
    gateway = start(2, open_routes=("/sleep",))
    assert post(gateway.port, route="POST /sleep?level=1", body=b"x").getresponse().status == 200
    assert [stub.others for stub in stubs] == [[("POST", "/sleep?level=1", b"x")]] * 2


def test_stored_responses_are_found_again_even_by_a_new_gateway(start, post):
    def respond(gateway, **fields):
        reply = post(gateway.port, route="POST /v1/responses", stream=False, **fields)
        return json.load(reply.getresponse())["id"]

    first = start(2, assign="round-robin")
    names = [respond(first) for _ in range(2)]
    for gateway in (first, start(2)):
        for name in (*names, *reversed(names)):
            assert json.loads(gateway.get(f"/v1/responses/{name}"))["id"] == name
            assert respond(gateway, previous_response_id=name).split("_")[1] in name


def test_conversations_stay_and_a_system_prompt_spreads(start, stubs, post):
    gateway, system = start(2, slots=None), {"role": "system", "content": "be brief " * 300}
    talks, rng = [[system] for _ in range(16)], random.Random(0)
    for turn in range(4):
        for k in rng.sample(range(len(talks)), len(talks)):
            talks[k].append({"role": "user", "content": " ".join([f"t{k}", *words(9, f"{turn}")])})
            post(gateway.port, None, route=CHAT, messages=talks[k]).getresponse().read()
            talks[k].append({"role": "assistant", "content": "yes"})
    homes = [{body["messages"][1]["content"] for _, body in stub.seen} for stub in stubs]
    assert not homes[0] & homes[1] and min(map(len, homes)) >= 4


def test_a_conversation_leaves_a_backend_that_is_full(start, stubs, post):
    gateway, text = start(2), "hold " * 100
    post(gateway.port, text).getresponse()
    post(gateway.port, text + "and more").getresponse()
    assert [len(stub.seen) for stub in stubs] == [1, 1]


def test_a_hooked_backend_gets_all_at_once_with_the_time_waited(start, stubs, post):
    stubs[0].hooked = True
    gateway = start()
    wait_for(lambda: gateway.gateway.fleet.members[0].hooked)
    headers = {"x-llm-d-slo-ttft-ms": "900", "x-gpusa-waited-ms": "500"}
    for _ in range(3):
        post(gateway.port, "hold", headers, vllm_xargs={"own": 1}).getresponse()
    assert stubs[0].active == 3
    got, body = stubs[0].seen[0]
    waited_ms = body["vllm_xargs"].pop("waited_ms")
    assert waited_ms >= 500 and got.getall("x-gpusa-waited-ms") == [f"{waited_ms:.1f}"]
    assert body["vllm_xargs"] == {"own": 1, "slo_ttft_ms": "900"}


def series(preset):
    metrics = Metrics("0", logging.getLogger())
    metrics.learned(LatencyModel.preset(preset))
    return generate_latest(metrics.registry).decode()


@pytest.mark.parametrize("fast", [0, 1, None])
def test_hooked_backends_are_routed_by_the_speeds_that_they_publish(start, stubs, post, fast):
    """While one has not said, they take turns."""
    for k, stub in enumerate(stubs):
        stub.hooked = True
        stub.series = series("llama-3.1-8b-h100" if k == fast else "llama-70b-4xh100")
    stubs[0].series *= fast is not None
    gateway = start(2, slots=None)
    wait_for(lambda: all(member.hooked for member in gateway.gateway.fleet.members))
    for k in range(6):
        post(gateway.port, f"hold {k}").getresponse()
    assert [len(stub.seen) for stub in stubs] == {0: [6, 0], 1: [0, 6], None: [3, 3]}[fast]


@pytest.mark.parametrize("value", ["NaN", "-1.0", "+Inf", "1e300", "fast", ""])
def test_a_published_model_must_be_whole_and_usable(value):
    text = series("llama-70b-4xh100").encode()
    assert published_model(text.splitlines()) == LatencyModel.preset("llama-70b-4xh100")
    assert published_model(text.replace(b" 0.0538", f" {value}".encode()).splitlines()) is None


def test_each_backend_learns_output_lengths_from_what_the_others_serve(start, stubs, post):
    gateway = start(2)
    post(gateway.port, max_tokens=2000).getresponse().read()
    assert sorted(len(stub.seen) for stub in stubs) == [0, 1]
    one, two = (member.station.dispatcher.lengths for member in gateway.gateway.fleet.members)
    seq = SeqState(None, 0.0, 1)
    wait_for(lambda: one.mean(seq) == two.mean(seq) > 400)
