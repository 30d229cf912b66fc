"""What clients send, and how they read."""

import json
import threading
import time

import pytest
from engine_stub import WHOLE, Stub
from gpusa_gateway import outbox, prompts
from servers import wait_for

from gpusa.client import Stream
from gpusa.online import Options
from gpusa.readers.logs import read_log


def homes(stubs, word):
    return [k for k, stub in enumerate(stubs) for _, body in stub.seen if word in str(body)]


def test_an_agents_turns_return_whatever_its_billing_line(start, stubs, post):
    port, talks = start(2, slots=8).port, {f"agent{k}": [] for k in range(5)}
    for turn in range(5):
        for name, messages in talks.items():
            billing = {"type": "text", "text": f"x-anthropic-billing-header: cch={name}{turn};"}
            system = [billing, {"type": "text", "text": "Be careful. " * 200}]
            messages.append({"role": "user", "content": f"{name} says {turn}. " * 30})
            reply = post(
                port,
                route="POST /v1/chat/completions",
                system=system,
                messages=messages,
                prompt=None,
            )
            assert reply.getresponse().read() == WHOLE
    assert all(len(set(homes(stubs, name))) == 1 for name in talks)


@pytest.mark.parametrize(
    "given",
    [
        lambda name: {"session_id": name},
        lambda name: {"headers": {"X-Session-ID": name}},
        lambda name: {"vllm_xargs": {"session_id": name}},
    ],
)
def test_a_session_id_keeps_unlike_prompts_together(start, stubs, post, given):
    port = start(2, slots=8).port
    for turn in range(4):
        for name in ("one", "two", "three"):
            post(port, f"{turn} of session-{name}", **given(name)).getresponse().read()
    assert all(len(set(homes(stubs, f"session-{n}"))) == 1 for n in ("one", "two", "three"))


def test_anthropics_cache_reads_and_writes_are_of_the_prompt():
    usage = {"input_tokens": 8, "cache_read_input_tokens": 9000, "cache_creation_input_tokens": 992}
    stream = Stream()
    stream.read(json.dumps({"type": "message_start", "message": {"usage": usage}}).encode())
    stream.read(b'{"type": "message_delta", "usage": {"input_tokens": 8, "output_tokens": 5}}')
    assert stream.usage() == (0, 5, 10_000, 9000)


@pytest.mark.parametrize(
    "items",
    [b'"a"', b"[1]", b"{}", b"1e-307", b'"a",null,null,null,null,null,null', b"1,1,1,1,1,1"],
)
def test_a_body_of_too_many_parts_is_refused(start, stubs, post, items):
    count = 20_000 if b"null" in items else 250_000
    body = b'{"prompt": [%s]}' % b",".join([items] * count)
    reply = post(start().port, body=body).getresponse()
    assert reply.status == 413 and b"100,000 strings" in reply.read() and not stubs[0].seen


def test_the_same_signs_within_a_text_are_no_parts(start, post):
    assert post(start().port, '\\"[{",' * 300_000).getresponse().read() == WHOLE


def test_a_prompt_has_a_bounded_number_of_marks():
    assert len(prompts.measure({"messages": ["word " * 30] * 50_000}).marks) < 10_000


@pytest.mark.parametrize("megabytes, ending", [(20, b"[DONE]"), (80, b"stopped reading")])
def test_a_client_that_stops_reading_loses_its_slot(start, post, monkeypatch, megabytes, ending):
    """The first answer is over what sockets hold, and fits the outbox."""
    event = Stub.event
    monkeypatch.setattr(
        Stub, "event", staticmethod(lambda *x: event(*x) + b":%s\n\n" % (b"x" * 100_000))
    )
    monkeypatch.setattr(outbox, "MOST_BYTES", 30 << 20)
    monkeypatch.setattr(outbox, "STOPPED_SECONDS", 0.5)
    port = start().port
    stopped = post(port, max_tokens=10 * megabytes).getresponse()
    assert post(port).getresponse().read().endswith(b"[DONE]\n\n")
    body = stopped.read()
    assert ending in body[-200:] and len(body) < 50 << 20


def test_a_header_keeps_its_bytes_and_sets_the_priority(start, stubs, post):
    gateway, name = start(), "Zo\u00eb \u4e16".encode()
    replies = [post(gateway.port, "hold", {"X-User": name})]
    wait_for(lambda: stubs[0].active)
    for word, header in (("c", "5"), ("b", "high"), ("a", "-5")):
        replies.append(post(gateway.port, word, {"X-Vllm-Priority": header}, priority=1))
    gateway.waiting(3)
    stubs[0].release.set()
    assert {reply.getresponse().read() for reply in replies} == {WHOLE}
    assert stubs[0].prompts() == ["hold", "a", "b", "c"]
    assert stubs[0].seen[0][0]["X-User"].encode() == name


@pytest.mark.parametrize("learns", [True, False])
def test_a_held_request_waits_no_longer_than_the_bound(start, stubs, post, learns):
    """Four clients keep one slot busy, and FCFS would keep a fifth waiting for four of theirs."""
    gateway = start(options=Options(max_wait_ms=300, learn_latency=learns))
    stubs[0].prefill_seconds, done = 0.05, threading.Event()

    def keep_asking():
        while not done.is_set() and len(stubs[0].seen) < 150:
            post(gateway.port, vllm_xargs={"slo_ttft_ms": 5000}).getresponse().read()

    threads = [threading.Thread(target=keep_asking) for _ in range(4)]
    [thread.start() for thread in threads]
    wait_for(lambda: len(stubs[0].seen) > 5)
    before = len(stubs[0].seen)
    post(gateway.port, "long " * 20_000, priority=1).getresponse().read()
    done.set(), [thread.join() for thread in threads]
    assert stubs[0].prompts().index("long") - before <= 0.3 / 0.05 + 3 * 4


def test_the_settings_file_and_the_request_log(start, stubs, post, tmp_path):
    (path := tmp_path / "gpusa.json").write_text('{"mode": "observe"}')
    gateway = start(
        options=Options(config_file=str(path), request_log=str(log := tmp_path / "log"))
    )
    replies = [post(gateway.port, "hold") for _ in range(3)]
    wait_for(lambda: stubs[0].active == 3)
    path.write_text('{"mode": "plan", "default": {"slo_e2e_ms": 60000}}')
    wait_for(lambda: gateway.metric("gpusa_mode", 'mode="plan"'))
    replies.append(post(gateway.port, "secret"))
    gateway.waiting(1)
    time.sleep(0.1)
    stubs[0].release.set()
    assert {reply.getresponse().read() for reply in replies} == {WHOLE}
    wait_for(lambda: log.read_text().count("\n") == 4)
    assert (
        read_log(log, {}).trace.output_len.tolist() == [3] * 4 and "secret" not in log.read_text()
    )
    assert [json.loads(x)["outcome"] for x in log.read_text().splitlines()].count("met") == 1
    path.unlink()
    wait_for(lambda: gateway.metric("gpusa_fallbacks_total", 'cause="config_file"'))
    assert gateway.metric("gpusa_mode", 'mode="plan"') == 1
