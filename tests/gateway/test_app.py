import asyncio
import itertools
import json
import time

import pytest
from engine_stub import WHOLE, Stub
from gpusa_gateway import cli
from gpusa_gateway.station import Station
from servers import gateway_server, wait_for
from uvicorn.protocols.http.flow_control import FlowControl

from gpusa.online import Options


def test_streams_bytes_unchanged_and_keeps_secrets(start, stubs, post, caplog):
    caplog.set_level("DEBUG")
    gateway = start()
    reply = post(gateway.port, "classified", {"Authorization": "Bearer sesame"}).getresponse()
    assert (reply.status, reply.headers["content-type"], reply.read()) == (
        200,
        "text/event-stream",
        WHOLE,
    )
    assert stubs[0].seen[0][0]["Authorization"] == "Bearer sesame"
    assert json.loads(gateway.get("/v1/models"))["data"] == [{"id": "stub"}]
    assert not any(
        word in caplog.text + gateway.get("/metrics") for word in ("sesame", "classified")
    )


def test_whole_responses_and_backend_errors_pass_through(start, post):
    gateway = start()
    assert json.load(post(gateway.port, stream=False).getresponse())["choices"] == [
        {"text": "done"}
    ]
    reply = post(gateway.port, model="absent").getresponse()
    assert reply.status == 404 and b"no such model" in reply.read()
    assert gateway.metric("gpusa_requests_total", 'outcome="no_slo"') == 1


def test_releases_in_planned_order_within_the_limit(start, stubs, post):
    gateway = start(options=Options(learn_latency=False))  # the stub's prompts all cost the same
    replies = [post(gateway.port, "hold")]
    wait_for(lambda: stubs[0].active)
    replies += [
        post(gateway.port, name + " word" * words)
        for name, words in (("c", 900), ("a", 5), ("b", 300))
    ]
    gateway.waiting(3)
    assert stubs[0].prompts() == ["hold"]
    stubs[0].release.set()
    assert [reply.getresponse().read() for reply in replies] == [WHOLE] * 4
    assert stubs[0].prompts() == ["hold", "a", "b", "c"]


def test_slo_fields_and_headers(start, post):
    gateway = start()
    post(
        gateway.port, headers={"x-llm-d-slo-ttft-ms": "0"}, vllm_xargs={"slo_class": 'a"b'}
    ).getresponse().read()
    post(gateway.port, vllm_xargs={"slo_e2e_ms": [1], "slo_class": "c"}).getresponse().read()
    assert gateway.metric("gpusa_requests_total", r'slo_class="a\"b"', 'outcome="missed"') == 1
    assert gateway.metric("gpusa_requests_total", 'slo_class="c"', 'outcome="no_slo"') == 1
    assert gateway.metric("gpusa_malformed_slos_total") == 1


@pytest.mark.parametrize(
    "request_, status, message",
    [
        ({"body": b"{"}, 400, "not valid JSON"),
        ({"body": b"[" * 4000}, 400, "not valid JSON"),
        ({"body": b"[]"}, 400, "JSON object"),
        ({"prompt": "x" * 6000}, 413, "over the limit of 5000"),
        ({"body": iter([b"x" * 3000] * 2)}, 413, "over the limit of 5000"),
        ({"prompt": [1] * 600}, 400, "too large for every instance"),
    ],
)
def test_refusals(start, stubs, post, request_, status, message):
    reply = post(start(max_body_bytes=5000, kv_tokens=500).port, **request_).getresponse()
    assert reply.status == status and message in json.load(reply)["error"]["message"]
    assert not stubs[0].seen


def test_a_full_queue_answers_429(start, stubs, post):
    gateway = start(max_queue=2)
    post(gateway.port, "hold").getresponse()
    post(gateway.port), post(gateway.port)
    gateway.waiting(2)
    reply = post(gateway.port).getresponse()
    assert (reply.status, reply.headers["Retry-After"]) == (429, "1")


@pytest.mark.parametrize("stream", [True, False])
def test_a_disconnect_cancels_waiting_and_running(start, stubs, post, stream):
    gateway = start()
    running = post(gateway.port, "hold", stream=stream)
    wait_for(lambda: stubs[0].active)
    waiting = post(gateway.port, "never")
    gateway.waiting(1)
    waiting.close()
    gateway.waiting(0)
    running.close()
    wait_for(lambda: not stubs[0].active)
    assert post(gateway.port, "next").getresponse().read() == WHOLE
    assert stubs[0].prompts() == ["hold", "next"]
    assert gateway.metric("gpusa_requests_total", 'outcome="aborted"') == 2


def test_a_client_that_hangs_up_on_the_last_event_was_served(start, stubs, post):
    gateway = start()
    connection = post(gateway.port, "linger")
    response = connection.getresponse()
    assert response.read(len(WHOLE)) == WHOLE
    response.close(), connection.close()
    wait_for(lambda: gateway.metric("gpusa_requests_total"))
    assert gateway.metric("gpusa_requests_total", 'outcome="no_slo"') == 1


def test_an_idle_connection_outlasts_uvicorns_five_seconds(stubs, post, tmp_path):
    with gateway_server(stubs, tmp_path / "log") as gateway:
        connection = post(gateway.ready().port)
        assert connection.getresponse().read() == WHOLE
        connection.auto_open = False
        time.sleep(6)
        connection.request("GET", "/v1/models")
        assert connection.getresponse().status == 200


def test_shutdown_drains(start, stubs, post):
    gateway = start()
    running, waiting = post(gateway.port, "hold").getresponse(), post(gateway.port)
    gateway.waiting(1)
    gateway.server.should_exit = True
    wait_for(lambda: not any(listener.is_serving() for listener in gateway.server.servers))
    stubs[0].release.set()
    assert running.read() == waiting.getresponse().read() == WHOLE


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["127.0.0.1:1"], "must be like http://HOST:PORT"),
        (["http://127.0.0.1:1", "http://127.0.0.1:1/v1"], "given twice"),
        (["http://127.0.0.1:1", "--max-num-seqs", "1,2"], "2 values for 1 backends"),
        (["http://127.0.0.1:1", "--config", '{"clases": {}}'], "gpusa.clases: no such setting"),
        (["http://127.0.0.1:1", "--model", "absent.json"], "absent.json"),
        (["http://127.0.0.1:1", "--open-route", "/a/../b"], "is not a path like"),
        (["http://127.0.0.1:1", "--keep-alive-seconds", "0"], "--keep-alive-seconds must be"),
    ],
)
def test_a_wrong_setting_stops_start_up(capsys, arguments, message):
    assert cli.main(["--backend", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_tokens_are_counted_and_comments_are_not(start, stubs, post, monkeypatch):
    finish, usages, event = Station.finish, [], Stub.event
    monkeypatch.setattr(Station, "finish", lambda *given: usages.append(given[2]) or finish(*given))
    idle = b": keep-alive\n\n" * 7 + b'event: ping\ndata: {"type": "ping"}\n\n'
    monkeypatch.setattr(Stub, "event", staticmethod(lambda *given: event(*given) + idle))
    gateway, stubs[0].token_seconds = start(slots=4), 0.004
    wanted = b"".join(Stub.event(k, k == 299) for k in range(300)) + b"data: [DONE]\n\n"
    for connection in [post(gateway.port, max_tokens=300) for _ in range(3)]:
        assert connection.getresponse().read() == wanted
    wait_for(lambda: len(usages) == 3)
    assert [usage.chunks for usage in usages] == [300] * 3


def test_a_slow_client_gets_every_event_in_order(start, stubs, post, monkeypatch):
    """Every fifth piece waits, as it does when the client's socket is full."""
    real, count = FlowControl.drain, itertools.count()

    async def drain(flow):
        await asyncio.sleep(0.01)
        await real(flow)

    monkeypatch.setattr(FlowControl, "drain", drain)
    paused = property(lambda _: next(count) % 5 == 0, lambda *_: None)
    monkeypatch.setattr(FlowControl, "write_paused", paused, raising=False)
    gateway, stubs[0].token_seconds = start(), 0.004
    wanted = b"".join(Stub.event(k, k == 149) for k in range(150)) + b"data: [DONE]\n\n"
    for _ in range(2):  # the second on the same connection to the backend
        assert post(gateway.port, max_tokens=150).getresponse().read() == wanted
    assert gateway.metric("gpusa_requests_total", 'outcome="no_slo"') == 2
