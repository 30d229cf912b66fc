import json
import socket
import time
import urllib.error

import pytest
from engine_stub import WHOLE, Stub
from gpusa_gateway import member
from servers import wait_for


def healthy(gateway):
    return list(json.loads(gateway.get("/health"))["backends"].values())


def test_a_backend_dies_and_rejoins(start, stubs, post):
    gateway = start(2, assign="round-robin")
    held = [post(gateway.port, "hold").getresponse() for _ in stubs]
    queued = [post(gateway.port, f"q{k}") for k in range(4)]
    gateway.waiting(4)
    stubs[0].stop()
    first, error = held[0].read().strip().split(b"\n\n")
    assert first + b"\n\n" == Stub.event(0, False)
    assert json.loads(error.removeprefix(b"data: "))["error"]["code"] == 502
    stubs[1].release.set()
    assert [held[1].read(), *(reply.getresponse().read() for reply in queued)] == [WHOLE] * 5
    assert json.loads(gateway.get("/health"))["backends"] == {
        stubs[0].url: False,
        stubs[1].url: True,
    }

    stubs[0].start()
    wait_for(lambda: gateway.metric("gpusa_gateway_backend_up") == 2)
    for _ in stubs:
        post(gateway.port, "again").getresponse().read()
    assert stubs[0].prompts() == ["hold", "again"]


@pytest.mark.parametrize("slots", [1, None])
@pytest.mark.parametrize("hangs_up", [True, False])
def test_a_dying_backend_is_sent_nothing_more(start, stubs, post, slots, hangs_up):
    gateway = start(2, slots=slots, assign="round-robin")
    stubs[0].health_seconds, stubs[1].token_seconds = 0.6, 0.01
    held = (connection := post(gateway.port, "hold")).getresponse()
    stubs[0].dying = True
    while b"the backend failed" not in (line := held.readline()):
        assert line
    if hangs_up:  # as the openai client does at an error event
        held.close()
        connection.close()
    later = [post(gateway.port) for _ in range(4)]
    assert [reply.getresponse().read() for reply in later] == [WHOLE] * 4
    assert stubs[0].prompts() == ["hold"]


def test_with_no_backend_up_the_answer_is_503(start, stubs, post):
    gateway = start()
    stubs[0].stop()
    reply = post(gateway.port).getresponse()
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    with pytest.raises(urllib.error.HTTPError, match="503"):
        gateway.get("/health")
    stubs[0].start()


@pytest.mark.parametrize("fault", ["status", "event", "drop"])
def test_a_backend_that_fails_all_is_ejected_and_let_back(start, stubs, post, monkeypatch, fault):
    monkeypatch.setattr(member, "TRIAL_SECONDS", (1e6, 1e6))
    gateway, stubs[0].fault = start(2, slots=None), fault
    for k in range(20):
        assert post(gateway.port, f"p{k}").getresponse().read() == WHOLE
    assert healthy(gateway) == [False, True] and len(stubs[0].seen) == member.EJECTED_AFTER
    assert gateway.metric("gpusa_gateway_backend_errors_total") == member.EJECTED_AFTER
    assert gateway.metric("gpusa_requests_total") == 20

    for stubs[0].fault, well in ((fault, False), (None, True)):
        gateway.gateway.fleet.members[0]._trial_at = 0
        assert post(gateway.port).getresponse().read() == WHOLE
        wait_for(lambda well=well: healthy(gateway) == [well, True])
    assert len(stubs[0].seen) == member.EJECTED_AFTER + 2


def test_a_burst_that_meets_a_failing_backend_loses_nothing(start, stubs, post):
    gateway, stubs[0].fault = start(2, slots=None), "status"
    replies = [post(gateway.port) for _ in range(100)]
    assert [reply.getresponse().read() for reply in replies] == [WHOLE] * 100


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "fields, status",
    [({"prompt": "poison"}, 500), ({"max_tokens": 0}, 400), ({"prompt": "no key"}, 401)],
)
def test_a_requests_own_fault_ejects_nobody(start, post, caplog, count, fields, status):
    gateway = start(count)
    assert {post(gateway.port, **fields).getresponse().status for _ in range(8)} == {status}
    assert all(healthy(gateway)) and "ejected" not in caplog.text


def test_a_request_that_may_have_killed_a_backend_is_not_tried_again(start, stubs, post):
    gateway = start(2)
    reply = post(gateway.port, "mute")
    wait_for(lambda: stubs[0].active)
    stubs[0].stop()
    assert reply.getresponse().status == 502 and not stubs[1].seen
    stubs[0].start()


def test_a_slow_probe_stops_only_new_work_and_tokens_are_life(start, stubs, post, monkeypatch):
    monkeypatch.setattr(member, "SLOW_SECONDS", 0.5)
    stubs[0].health_seconds, stubs[0].token_seconds = 50, 0.02
    gateway = start(2, slots=None, silence_seconds=1.5)
    assert post(gateway.port, max_tokens=120).getresponse().read().endswith(b"[DONE]\n\n")
    assert stubs[0].seen and healthy(gateway) == [True, True]
    wait_for(lambda: healthy(gateway) == [False, True])
    assert [post(gateway.port, "new").getresponse().read() for _ in range(3)] == [WHOLE] * 3
    assert stubs[0].prompts() == ["a"]


def test_a_lost_probe_does_not_keep_a_backend_out(start, stubs, monkeypatch):
    monkeypatch.setattr(member, "SLOW_SECONDS", 0.1)
    monkeypatch.setattr(member, "PROBE_SECONDS", 1e6)
    stubs[0].health_seconds = 1e6
    gateway = start(2)
    wait_for(lambda: healthy(gateway) == [False, True])
    stubs[0].health_seconds = 0
    assert wait_for(lambda: healthy(gateway) == [True, True])


def test_a_late_answer_to_a_probe_is_life(start, stubs, monkeypatch):
    monkeypatch.setattr(member, "ALIVE_SECONDS", 0.05)
    stubs[0].health_seconds = 0.5
    backend = start().gateway.fleet.members[0]
    backend.up = False
    assert wait_for(lambda: backend.up)


def test_the_only_backend_is_used_however_slow_its_probes(start, stubs, post, monkeypatch):
    monkeypatch.setattr(member, "SLOW_SECONDS", 0.1)
    stubs[0].health_seconds = 50
    gateway = start()
    held = post(gateway.port, "hold").getresponse()
    wait_for(lambda: healthy(gateway) == [False])
    queued = post(gateway.port)
    time.sleep(0.3)
    stubs[0].release.set()
    assert held.read() == queued.getresponse().read() == WHOLE


def test_a_backend_with_no_sign_of_life_is_given_up(start, post):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        gateway = start(urls=[f"http://127.0.0.1:{silent.getsockname()[1]}"], silence_seconds=1)
        assert post(gateway.port).getresponse().status == 502
