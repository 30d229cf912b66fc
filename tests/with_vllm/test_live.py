"""A real server."""

import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import openai
import pytest
import servers
from servers import wait_for

from gpusa import LatencyModel

SETTINGS = {"gpusa": {"classes": {"chat": {"slo_ttft_ms": 60_000}, "never": {"slo_e2e_ms": 0}}}}
FORCED = {"ignore_eos": True}


@pytest.fixture(scope="module")
def server(tiny, tmp_path_factory):
    flags = "--max-num-seqs", 4, "--api-key", "secret", "--middleware", "gpusa_vllm.SloHeaders"
    log = tmp_path_factory.mktemp("server") / "log"
    with servers.vllm_server(
        tiny, log, *servers.HOOK, *flags, "--additional-config", json.dumps(SETTINGS)
    ) as running:
        yield running.ready().planning()
        assert running.metric("gpusa_fallbacks_total") == 0 and running.process.poll() is None


@pytest.fixture
def client(server):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key="secret", max_retries=0) as connected:
        yield connected


def complete(client, tokens=4, headers=None, xargs=None, **options):
    return client.completions.create(
        model="tiny",
        prompt="the cat",
        max_tokens=tokens,
        extra_headers=headers,
        extra_body=FORCED | {"vllm_xargs": xargs},
        **options,
    )


def expect(server, count, slo_class, outcome):
    labels = f'slo_class="{slo_class}"', f'outcome="{outcome}"'
    wait_for(lambda: server.metric("gpusa_requests_total", *labels) == count)


def test_completions_chat_and_streaming(server, client):
    chat = {"model": "tiny", "messages": [{"role": "user", "content": "the sun"}], "max_tokens": 5}
    chat["extra_body"] = FORCED | {"vllm_xargs": {"slo_class": "chat"}}
    assert client.chat.completions.create(**chat).usage.completion_tokens == 5
    assert (
        list(client.chat.completions.create(**chat, stream=True))[-1].choices[0].finish_reason
        == "length"
    )
    assert len(complete(client, n=4, xargs={"slo_class": "never"}).choices) == 4
    expect(server, 2, "chat", "met")
    expect(server, 1, "never", "missed")
    wait_for(lambda: "never 0/1" in server.log.read_text())


def test_llm_d_headers(server, client):
    complete(client, headers={"x-llm-d-slo-ttft-ms": "0"}, xargs={"slo_class": "headers"})
    complete(client, headers={"X-SLO-TPOT-MS": "0"}, xargs={"slo_class": "headers"})
    complete(
        client, headers={"x-slo-ttft-ms": "0"}, xargs={"slo_class": "headers", "slo_ttft_ms": 1e6}
    )
    expect(server, 2, "headers", "missed")
    expect(server, 1, "headers", "met")


CHAT = {"messages": [{"role": "user", "content": "the sun"}]}
BEAMS = {"prompt": "the sun", "use_beam_search": True, "n": 3}


@pytest.mark.parametrize(
    "name, path, body, headers",
    [
        ("messages", "/v1/messages", CHAT, True),
        ("invocations", "/invocations", CHAT, True),
        ("batch", "/v1/chat/completions/batch", {"messages": [CHAT["messages"]]}, True),
        ("responses", "/v1/responses", {"input": "the sun", "max_output_tokens": 16}, True),
        ("beams", "/v1/completions", BEAMS, True),
        ("beams-body", "/v1/completions", BEAMS, False),
    ],
)
def test_an_slo_arrives_by_any_route_and_counts_once_53308(server, name, path, body, headers):
    xargs = {"slo_class": name} | ({} if headers else {"slo_ttft_ms": 0})
    request = urllib.request.Request(
        server.url + path,
        json.dumps({"model": "tiny", "max_tokens": 3, "vllm_xargs": xargs} | body).encode(),
        {"Authorization": "Bearer secret", "Content-Type": "application/json"}
        | ({"x-llm-d-slo-ttft-ms": "0"} if headers else {}),
    )
    urllib.request.urlopen(request, timeout=60).close()
    expect(server, 1, name, "missed")
    assert server.metric("gpusa_requests_total", f'slo_class="{name}"') == 1


def test_a_stop_string_completes_a_request(server, client):
    word = complete(client, temperature=0).choices[0].text.split()[-1]
    reply = complete(client, 4000, xargs={"slo_class": "stopped"}, temperature=0, stop=word)
    assert reply.choices[0].finish_reason == "stop"
    expect(server, 1, "stopped", "no_slo")


def test_malformed_slos_are_served(server, client):
    before = server.metric("gpusa_malformed_slos_total")
    for value in ("soon", [1, 2], "nan", -1):
        assert complete(client, xargs={"slo_e2e_ms": value}).usage.completion_tokens == 4
    wait_for(lambda: server.metric("gpusa_malformed_slos_total") == before + 4)


def test_disconnects_running_and_waiting(server, client):
    streams = [
        complete(client, 4000, xargs={"slo_class": "leaving"}, stream=True, stop="no such text")
        for _ in range(7)
    ]
    wait_for(lambda: server.metric("vllm:num_requests_waiting") >= 3)
    for stream in reversed(streams):
        stream.close()
    expect(server, 7, "leaving", "aborted")
    assert complete(client).usage.completion_tokens == 4


def test_structured_output_under_load(client):
    def ask(k):
        guide = {"structured_outputs": {"choice": ["cat", "sun"]}} if k % 2 else FORCED
        return client.completions.create(
            model="tiny", prompt="the", max_tokens=20, extra_body=guide
        )

    with ThreadPoolExecutor(12) as pool:
        assert all(reply.choices[0].finish_reason for reply in pool.map(ask, range(12)))


@pytest.fixture
def stock(tiny, tmp_path):
    """The hook may prefill long prompts one by one, which `profile` refuses."""
    flags = "--max-num-seqs", 4, "--api-key", "secret"
    with servers.vllm_server(tiny, tmp_path / "log", *flags) as running:
        yield running.ready()


def test_profile(stock, command, tmp_path):
    grid = "--batch-sizes", "1,4", "--lengths", "32,800", "--output-len", 64, "--repeats", 1
    status, out, err = command(
        "profile", stock.url, "--api-key", "secret", *grid, "--out", tmp_path / "m.json", "--json"
    )
    assert status == 0, err
    model = LatencyModel.load(tmp_path / "m.json")
    assert json.loads(out)["failed"] == 0 and json.loads(out)["held_out_points"] == 1
    assert model.prefill_ms(4, 800) > model.prefill_ms(1, 32) > 0
    status, _, err = command(
        "profile", stock.url, "--api-key", "wrong", "--out", tmp_path / "m.json"
    )
    assert status == 2 and "HTTP 401" in err


def test_replay_counts_failures_as_misses(server, command, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "secret")
    rows = [f"{k},{9000 if k == 3 else 200},12" for k in range(20)]
    (trace := tmp_path / "t.csv").write_text(
        "\n".join(["Timestamp,Request tokens,Response tokens", *rows])
    )
    status, out, err = command(
        "replay",
        f"{server.url}/v1",
        f"sent={trace}",
        "--slo",
        "sent:e2e=1e6",
        "--rate",
        200,
        "--json",
    )
    report = json.loads(out)["policies"]["live"]
    assert (status, report["finished"], report["attainment"]) == (0, 19, 0.95) and "HTTP 400" in err
    expect(server, 19, "sent", "met")
    assert server.metric("gpusa_planning_seconds_count") > 0


def test_an_embedding_server_survives_shedding(tiny, tmp_path):
    pooling = "--runner", "pooling", "--convert", "embed", "--middleware", "gpusa_vllm.SloHeaders"
    settings = "--additional-config", json.dumps({"gpusa": {"shed": True}})
    with servers.vllm_server(tiny, tmp_path / "log", *servers.HOOK, *pooling, *settings) as server:
        url = server.ready().planning().url
        with openai.OpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0) as client:
            ask = partial(client.embeddings.create, model="tiny", input="the cat")
            with pytest.raises(openai.APIStatusError) as refusal:
                ask(extra_headers={"x-llm-d-slo-ttft-ms": "0"})
            assert refusal.value.status_code == 503 and len(ask().data[0].embedding) == 256
        expect(server, 1, "default", "shed")
