"""A real server, and the offline `LLM` class."""

import json
import os
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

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
    expect(server, 1, "stopped", "met")


def test_malformed_slos_are_served(server, client):
    for value in ("soon", [1, 2], "nan", -1):
        assert complete(client, xargs={"slo_e2e_ms": value}).usage.completion_tokens == 4
    wait_for(lambda: server.metric("gpusa_malformed_slos_total") == 4)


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


OFFLINE = """
import json, random, sys
from collections import Counter
from vllm import LLM, SamplingParams
from vllm.platforms import current_platform

folder, scheduler, overlap = sys.argv[1], sys.argv[2] or None, sys.argv[3] == "async"
if overlap:  # the CPU platform turns async scheduling off, as it gains nothing there
    update = current_platform.check_and_update_config
    def keep_async(config):
        update(config)
        config.scheduler_config.async_scheduling = True
    current_platform.check_and_update_config = keep_async

limits = {"max_model_len": 512, "max_num_seqs": 6, "block_size": 32, "num_gpu_blocks_override": 20}
llm = LLM(folder, enforce_eager=True, scheduler_cls=scheduler, dtype="float32", **limits)
running, seen = llm.llm_engine.engine_core.engine_core.scheduler, Counter()
if scheduler:  # pauses and cuts at random, in a cache that is filled to the brim
    running.wait_for_plan()
    dispatcher, rng = running.gpusa.dispatcher, random.Random(1)
    decide = dispatcher.decide
    def meddle(now):
        decision = decide(now)
        chunks, evicted = decision.chunks, decision.evicted
        streams = [t for t in running.gpusa.seqs.values() if t.resident and t.generated]
        paused = [t for t in streams[1:] if rng.random() < 0.3]
        cut = {t: min(n, rng.randint(1, 70)) for t, n in chunks.items()}
        seen.update(paused=len(paused), evicted=len(evicted), cut=cut != chunks)
        return decision._replace(chunks=cut, paused=paused)
    dispatcher.decide = meddle
rng = random.Random(0)
prompts = [{"prompt_token_ids": rng.choices(range(3, 500), k=200 - 15 * k)} for k in range(12)]
outputs = llm.generate(prompts, SamplingParams(temperature=0, max_tokens=60, ignore_eos=True))
print("RESULT", json.dumps({
    "tokens": [list(output.outputs[0].token_ids) for output in outputs],
    "bases": [base.__name__ for base in type(running).__mro__],
    "summary": running.gpusa_start.metrics.summary() if scheduler else "",
    "seen": seen,
}))
"""


def test_greedy_outputs_match_stock_through_chunks_pauses_and_evictions(tmp_path):
    from transformers import AutoConfig, AutoModelForCausalLM, set_seed

    # vLLM's dummy weights make nearly the same tokens from any prompt, which would prove little.
    set_seed(0)
    config = AutoConfig.from_pretrained(servers.save_model(tmp_path), initializer_range=0.2)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)

    def generate(arguments):
        environment = os.environ | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
        command = [sys.executable, "-c", OFFLINE, tmp_path, *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
        assert "RESULT" in done.stdout, done.stdout[-2000:] + done.stderr[-4000:]
        return json.loads(done.stdout.partition("RESULT")[2].splitlines()[0])

    hook = "gpusa_vllm.Scheduler"
    with ThreadPoolExecutor(2) as pool:
        stock, plain, overlapped = pool.map(
            generate, [("", "sync"), (hook, "sync"), (hook, "async")]
        )
    assert len({tuple(tokens) for tokens in stock["tokens"]}) == 12
    assert plain["tokens"] == overlapped["tokens"] == stock["tokens"]
    assert "AsyncScheduler" in overlapped["bases"] and "AsyncScheduler" not in plain["bases"]
    for run in (plain, overlapped):
        assert "default 12/12" in run["summary"] and run["summary"].endswith(" 0 fallbacks")
        assert min(run["seen"].values()) > 0 and len(run["seen"]) == 3, run["seen"]
