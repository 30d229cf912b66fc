"""The gateway before two unlike vLLM servers that hang, sleep, shed and refuse."""

import json
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import servers
from servers import wait_for

TIMING = {"model": "llama-70b-4xh100"}
SHED = {"vllm_xargs": {"slo_ttft_ms": 0}}


@pytest.fixture(scope="module")
def fleet(tiny, tmp_path_factory):
    """The first is short, sheds and can sleep. The second takes only four requests."""
    logs, short = tmp_path_factory.mktemp("logs"), ("--max-model-len", 1024, *servers.HOOK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VLLM_SERVER_DEV_MODE", "1")
        first = servers.timed_server(tiny, logs / "a", TIMING, *short, gpusa={"shed": True})
    flags = "--assign=round-robin", "--silence-seconds", 8
    with (
        first,
        servers.timed_server(tiny, logs / "b", TIMING, "--max-num-queued-reqs", 4) as second,
        servers.gateway_server(
            [first.ready().planning(), second.ready()], logs / "g", *flags
        ) as gateway,
        openai.OpenAI(base_url=f"{gateway.ready().url}/v1", api_key="-", max_retries=0) as client,
    ):
        wait_for(lambda: "runs the hook" in gateway.log.read_text())
        yield first, second, gateway, client
        assert not any(word in gateway.log.read_text() for word in ("ejected", "Traceback"))


def ask(client, words=2, tokens=4, stream=False, **more):
    """The HTTP status, and a refusal's Retry-After."""
    given = {
        "prompt": "a " * words,
        "max_tokens": tokens,
        "extra_body": {"ignore_eos": True} | more,
    }
    try:
        list(client.completions.create(model="tiny", stream=stream, **given))
    except openai.APIStatusError as error:
        return error.status_code, error.response.headers.get("Retry-After")
    return 200, None


def healthy(gateway):
    return list(json.loads(gateway.get("/health"))["backends"].values())


def test_long_prompts_go_to_the_engine_that_can_take_them(fleet):
    *_, client = fleet
    assert {ask(client, words) for words in (1100, 5000) for _ in range(4)} == {(200, None)}
    assert ask(client, 20_000)[0] == 400


def test_shedding_and_a_full_queue_are_no_faults(fleet):
    first, _, gateway, client = fleet
    assert {ask(client, stream=k % 4 < 2, **SHED) for k in range(12)} == {(200, None)}
    assert wait_for(lambda: first.metric("gpusa_requests_total", 'outcome="shed"') >= 4)
    with ThreadPoolExecutor(12) as pool:
        answers = set(pool.map(lambda k: ask(client, 2, 100, k % 2 == 0, **SHED), range(12)))
    assert answers == {(200, None), (503, "1")} and healthy(gateway) == [True, True]
    assert gateway.metric("gpusa_gateway_backend_errors_total") == 0


def test_an_answer_that_is_not_streamed_is_no_hang(fleet):
    *_, gateway, client = fleet
    assert ask(client, tokens=750) == (200, None) and "stalled" not in gateway.log.read_text()


def test_a_sleeping_engine(fleet):
    first, _, gateway, client = fleet
    client.post(f"{first.url}/sleep?level=0", cast_to=object)
    assert {ask(client) for _ in range(6)} == {(200, None)} and healthy(gateway) == [False, True]
    client.post(f"{first.url}/wake_up", cast_to=object)
    wait_for(lambda: healthy(gateway) == [True, True])


def test_a_hung_engine_whose_health_is_200(fleet):
    _, second, gateway, client = fleet
    (core,) = (process for process in second.family() if "EngineCor" in process.name())
    core.suspend()
    try:
        assert sorted(ask(client)[0] for _ in range(8)) == [200] * 7 + [502]
        assert second.get("/health") == "" and healthy(gateway) == [True, False]
    finally:
        core.resume()
    wait_for(lambda: ask(client) == (200, None) and healthy(gateway) == [True, True], 60)
