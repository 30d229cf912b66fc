"""Engines that hang, sleep, differ in length or are busy."""

import json
import time

import pytest
from engine_stub import WHOLE, Stub
from gpusa_gateway import member, watchdog
from servers import wait_for


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(watchdog, "STALLED_SECONDS", 1.0)
    monkeypatch.setattr(watchdog, "SUSPECT_SECONDS", 0.1)
    monkeypatch.setattr(member, "QUIET_SECONDS", 0.1)


def healthy(gateway):
    return list(json.loads(gateway.get("/health"))["backends"].values())


def counters(value):
    return lambda: f'vllm:generation_tokens_total{{engine="0"}} {value()}\n'


@pytest.mark.parametrize("stream, series", [(True, str), (False, str), (False, counters(int))])
def test_every_request_at_a_hung_engine_ends_and_it_rejoins(start, stubs, post, stream, series):
    stubs[0].engine_series, stubs[0].hung = series, True
    gateway = start(2, slots=None, assign="round-robin", silence_seconds=3)
    first = post(gateway.port, "first", stream=stream, max_tokens=1)
    wait_for(lambda: gateway.gateway.fleet.members[0].watchdog.quiet_seconds > 0.2)
    later = [post(gateway.port, stream=stream, max_tokens=1) for _ in range(4)]
    assert [one.getresponse().status for one in later] == [200] * 4 and len(stubs[0].seen) > 1
    assert healthy(gateway) == [False, True]
    assert first.getresponse().status == 502 and "first" not in stubs[1].prompts()
    stubs[0].hung = False
    wait_for(lambda: post(gateway.port).getresponse().read() == WHOLE and all(healthy(gateway)))


def test_clients_that_give_up_do_not_hide_a_hang(start, stubs, post):
    gateway, stubs[0].hung = start(), True

    def gives_up():
        connection = post(gateway.port)
        time.sleep(0.3)
        connection.close()
        return healthy(gateway) == [False]

    assert wait_for(gives_up)


def test_a_stream_that_stops_ends_in_an_error(start, post):
    events = post(start(silence_seconds=1).port, "hold").getresponse().read()
    assert events.startswith(Stub.event(0, False)) and b"the backend failed" in events


@pytest.mark.parametrize(
    "fields, series",
    [
        ({"prompt": "word " * 4000}, str),
        ({"stream": False, "max_tokens": 100}, str),
        ({"stream": False}, counters(time.time)),
    ],
)
def test_slow_work_is_no_hang(start, stubs, post, caplog, fields, series):
    stubs[0].engine_series, stubs[0].prefill_seconds = series, 3
    assert post(start(silence_seconds=1).port, **fields).getresponse().status == 200
    assert "stalled" not in caplog.text


@pytest.mark.parametrize("told_by", ["route", "metrics"])
def test_a_sleeping_engine_gets_nothing_until_it_wakes(start, stubs, post, told_by):
    def sleep(stub, asleep):
        stub.hung, stub.asleep = asleep, asleep if told_by == "route" else None
        gauge = f'vllm:engine_sleep_state{{engine="0",sleep_state="awake"}} {1.0 - asleep}\n'
        stub.engine_series = lambda: gauge * (told_by == "metrics")

    sleep(stubs[0], False)
    gateway, stubs[0].hung = start(2, assign="round-robin"), True
    caught = post(gateway.port)
    wait_for(lambda: stubs[0].seen)
    sleep(stubs[0], True)
    assert caught.getresponse().read() == WHOLE and healthy(gateway) == [False, True]
    stubs[1].stop()
    reply = post(gateway.port).getresponse()
    assert (reply.status, reply.headers["Retry-After"], len(stubs[0].seen)) == (503, "1", 1)
    sleep(stubs[0], False)
    wait_for(lambda: healthy(gateway)[0])
    assert post(gateway.port).getresponse().read() == WHOLE
    stubs[1].start()


@pytest.mark.parametrize("model", [{"model": "stub"}, {}])
def test_a_long_request_goes_where_it_fits(start, stubs, post, model):
    stubs[0].longest, stubs[1].longest = 1000, 8000
    port = start(2, assign="round-robin").port

    def statuses(prompt, **fields):
        replies = (post(port, prompt, **model | fields).getresponse() for _ in range(4))
        return {reply.status for reply in replies if reply.read()}

    assert statuses("word " * 2000) == statuses("a", max_tokens=1500) == {200}
    assert not stubs[0].seen
    assert statuses("a " * 1100) == {200} and stubs[0].seen  # which is taken for 550 tokens
    assert statuses("word " * 9000) == {400}


@pytest.mark.parametrize("fault", ["busy", "shed"])
def test_being_busy_is_no_fault(start, stubs, post, caplog, fault):
    for stub in stubs:
        stub.hooked = fault == "shed"
    gateway, stubs[0].fault = start(2, assign="round-robin"), fault
    wait_for(lambda: all(one.hooked == stubs[0].hooked for one in gateway.gateway.fleet.members))
    assert {post(gateway.port, f"p{k}").getresponse().read() for k in range(10)} == {WHOLE}
    stubs[1].fault, before = fault, len(stubs[0].seen + stubs[1].seen)
    reply = post(gateway.port).getresponse()
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    assert len(stubs[0].seen + stubs[1].seen) == before + 2 and "ejected" not in caplog.text
    assert gateway.metric("gpusa_gateway_backend_errors_total") == 0
