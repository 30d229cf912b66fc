"""Timed, streamed completions of chosen lengths."""

import contextlib
import random
import resource
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import aiohttp

from gpusa.client.stream import Stream

# Common enough to be one token each in any tokenizer. Drawn at random, they miss the prefix cache.
WORDS = (
    *("the", "of", "and", "to", "in", "is", "it", "on", "for", "with", "as", "at", "by", "from"),
    *("one", "two", "day", "way", "man", "new", "old", "red", "sun", "sea", "car", "box", "cat"),
)


def words(count: int, seed: str | None = None) -> list[str]:
    return random.Random(seed).choices(WORDS, k=count)


class Timed(NamedTuple):
    sent_ms: float  # on `time.monotonic`
    ttft_ms: float
    e2e_ms: float
    input_len: int
    output_len: int
    error: str | None
    events_ms: Sequence[float] = ()  # when each event with output came, on the clock of `sent_ms`


def base_url(url: str) -> str:
    """The server's root, from that or from its `/v1`."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or parts.query or parts.fragment or parts.username:
        raise ValueError("a server's URL must be like http://HOST:PORT, with no user or query")
    return url.rstrip("/").removesuffix("/v1")


def session(timeout_s: float | None = None, **options: Any) -> aiohttp.ClientSession:
    # uvicorn drops an idle connection after 5 s; letting go sooner avoids writing to a dead one.
    connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=2)
    timeout = aiohttp.ClientTimeout(total=timeout_s, sock_connect=10)
    return aiohttp.ClientSession(
        connector=connector, timeout=timeout, cookie_jar=aiohttp.DummyCookieJar(), **options
    )


class Endpoint:
    def __init__(self, client: aiohttp.ClientSession, url: str, model: str) -> None:
        self._client, self._url, self._model = client, url, model
        self.extensions = True  # whether the server takes fields beyond OpenAI's

    def request(
        self, input_len: int, output_len: int, prompt: str = "", **extra: Any
    ) -> dict[str, Any]:
        return {
            "model": self._model,
            "prompt": prompt or " ".join(words(input_len)),
            "max_tokens": output_len,
            "temperature": 0,
            "stream": True,
            "stream_options": {"include_usage": True},
            **({"ignore_eos": True, **extra} if self.extensions else {}),
        }

    async def complete(self, input_len: int, output_len: int, **extra: Any) -> Timed:
        """A failure is reported in the result, not raised."""
        body, stream = self.request(input_len, output_len, **extra), Stream()
        events: list[float] = []
        sent = 1000 * time.monotonic()
        try:
            async with self._client.post(
                f"{self._url}/v1/completions", json=body, allow_redirects=False
            ) as response:
                if response.status != 200:
                    stream.read(await response.content.read(1 << 16))
                    stream.error = f"HTTP {response.status}: {stream.error or response.reason}"
                else:
                    async for data in response.content.iter_any():
                        stream.feed(data)
                        events += [1000 * time.monotonic()] * (stream.chunks - len(events))
        except (aiohttp.ClientError, TimeoutError) as error:
            stream.error = str(error) or "timed out"
        end = 1000 * time.monotonic()
        cause = stream.error or (None if stream.finished and events else "the stream ended early")
        times = sent, (events[0] if events else end) - sent, end - sent
        return Timed(*times, stream.prompt_tokens or input_len, stream.tokens, cause, events)


@asynccontextmanager
async def connect(
    url: str, api_key: str | None = None, model: str | None = None, timeout_s: float = 600
) -> AsyncIterator[Endpoint]:
    """An endpoint that has answered a first request; raises ValueError if it will not."""
    url = base_url(url)
    async with session(
        timeout_s, headers={"Authorization": f"Bearer {api_key}"} if api_key else {}
    ) as client:
        endpoint = Endpoint(client, url, model or await _first_model(client, url))
        error = (await endpoint.complete(4, 2)).error
        if error and error.startswith(("HTTP 400", "HTTP 422")):
            endpoint.extensions = False
            error = (await endpoint.complete(4, 2)).error
        if error:
            raise ValueError(f"{url}: a first request failed: {error[:300]}")
        yield endpoint


async def _first_model(client: aiohttp.ClientSession, url: str) -> str:
    try:
        async with client.get(f"{url}/v1/models", allow_redirects=False) as response:
            if response.status in (401, 403):
                raise ValueError(f"HTTP {response.status}; give --api-key or set OPENAI_API_KEY")
            response.raise_for_status()
            return (await response.json())["data"][0]["id"]
    except (aiohttp.ClientError, LookupError, TimeoutError, TypeError, ValueError) as error:
        raise ValueError(f"{url}: cannot list the models: {error}") from None


def allow_many_sockets() -> None:
    """Each request in flight holds one, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
