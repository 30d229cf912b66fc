"""The gateway in front of two unmodified vLLM servers, used through the openai client."""

from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import servers
from servers import wait_for

FORCED = {"ignore_eos": True}


@pytest.fixture(scope="module")
def fleet(tiny, tmp_path_factory):
    logs, flags = tmp_path_factory.mktemp("logs"), ("--max-num-seqs", 2)
    with (
        servers.vllm_server(tiny, logs / "a", *flags, "--api-key", "secret") as first,
        servers.vllm_server(tiny, logs / "b", *flags, "--api-key", "secret") as second,
        servers.gateway_server(
            [first.ready(), second.ready()], logs / "g", *flags, "--assign=round-robin"
        ) as gateway,
        openai.OpenAI(
            base_url=f"{gateway.ready().url}/v1", api_key="secret", max_retries=0
        ) as client,
    ):
        yield first, second, gateway, client
        assert not any(
            word in gateway.log.read_text() for word in ("secret", "the cat", "Traceback")
        )


def complete(client, tokens, **options):
    return client.completions.create(
        model="tiny",
        prompt="the cat",
        max_tokens=tokens,
        temperature=0,
        extra_body=FORCED,
        **options,
    )


def test_answers_are_the_engines_own(fleet):
    first, _, _, client = fleet
    direct = complete(client.with_options(base_url=f"{first.url}/v1"), 8).choices[0].text
    assert complete(client, 8).choices[0].text == direct
    assert "".join(chunk.choices[0].text for chunk in complete(client, 8, stream=True)) == direct
    assert [model.id for model in client.models.list()] == ["tiny"]
    chat = {
        "model": "tiny",
        "messages": [{"role": "user", "content": "the cat"}],
        "max_tokens": 5,
        "extra_body": FORCED,
    }
    assert client.chat.completions.create(**chat).usage.completion_tokens == 5
    assert (
        list(client.chat.completions.create(**chat, stream=True))[-1].choices[0].finish_reason
        == "length"
    )
    with pytest.raises(openai.AuthenticationError):
        complete(client.with_options(api_key="wrong"), 1)


def test_responses_messages_and_tokenize(fleet):
    *_, gateway, client = fleet
    before = gateway.metric("gpusa_requests_total", 'outcome="no_slo"')
    asked = {"model": "tiny", "input": "the cat", "max_output_tokens": 4}
    assert client.responses.create(**asked).usage.output_tokens <= 4
    assert list(client.responses.create(**asked, stream=True))[-1].response.usage.input_tokens
    chat = {"model": "tiny", "max_tokens": 4, "messages": [{"role": "user", "content": "the cat"}]}
    events = client.post("/messages", body=chat | {"stream": True}, cast_to=str)
    assert "message_stop" in events and "event: error" not in events
    assert client.post("/messages", body=chat, cast_to=object)["usage"]["output_tokens"] <= 4
    wait_for(lambda: gateway.metric("gpusa_requests_total", 'outcome="no_slo"') == before + 4)
    words = {"model": "tiny", "prompt": "the cat"}
    assert client.post(f"{gateway.url}/tokenize", body=words, cast_to=object)["count"] == 2


def test_a_disconnect_reaches_the_engine(fleet):
    *engines, _, client = fleet
    with complete(client, 4000, stream=True):
        wait_for(lambda: sum(engine.metric("vllm:num_requests_running") for engine in engines))
    wait_for(lambda: not any(engine.metric("vllm:num_requests_running") for engine in engines), 8)


def test_an_engine_is_killed_under_load(fleet):
    first, _, gateway, client = fleet

    def ask(_):
        try:
            return list(complete(client, 250, stream=True))[-1].choices[0].finish_reason
        except openai.APIError as error:
            return error.message

    with ThreadPoolExecutor(10) as pool:
        answers = pool.map(ask, range(10))
        wait_for(lambda: gateway.metric("gpusa_gateway_waiting") == 6)
        first.kill()
        answers = list(answers)
    assert answers.count("length") == 8
    assert sum("the backend failed" in answer for answer in answers) == 2
    assert gateway.metric("gpusa_gateway_backend_up") == 1
