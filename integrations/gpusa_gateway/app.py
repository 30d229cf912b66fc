"""The HTTP routes."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from types import SimpleNamespace
from typing import Any

import aiohttp
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    generate_latest,
)
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from gpusa.client.endpoint import session
from gpusa.online import merge
from gpusa_gateway.config import Backend, Config
from gpusa_gateway.fleet import PROBE_SECONDS, Fleet, StationLost
from gpusa_gateway.protocol import Prompts, Refusal, read_ask
from gpusa_gateway.relay import Relay, end_to_end, unless
from gpusa_gateway.station import Station

COMPLETIONS = "/v1/completions", "/v1/chat/completions"


class Gateway:
    """`app` is the ASGI application. Its lifespan calls `open` and `close`."""

    def __init__(
        self, config: Config, make_station: Callable[[Backend], Any] | None = None
    ) -> None:
        self._config, self._prompts = config, Prompts()
        self._make_station = make_station or (lambda backend: Station(backend, config.options))
        self._relays: set[Relay] = set()
        self._registry = CollectorRegistry()
        self._refused = Counter(
            "gpusa_gateway_errors",
            "Errors of the gateway's own.",
            ["status"],
            registry=self._registry,
        )
        self._up = Gauge(
            "gpusa_gateway_backend_up", "1 if healthy.", ["engine"], registry=self._registry
        )
        Gauge("gpusa_gateway_waiting", "Requests held.", registry=self._registry).set_function(
            self._waiting
        )
        routes = [Route(path, _Completions(self, path), methods=["POST"]) for path in COMPLETIONS]
        routes += [
            Route("/v1/models", self._models),
            Route("/health", self._health),
            Route("/metrics", self._metrics),
        ]
        self.app = Starlette(routes=routes, lifespan=self._lifespan)

    async def open(self) -> None:
        self._client = session(auto_decompress=False)
        self.fleet = Fleet(self._config, self._client, self._make_station)

    async def close(self) -> None:
        await self.fleet.close()
        await self._client.close()

    @contextlib.asynccontextmanager
    async def _lifespan(self, _: Starlette) -> AsyncIterator[None]:
        await self.open()
        yield
        await self.close()

    async def complete(self, path: str, request: Request, send: Send) -> None:
        try:
            body = await self._body(request)
            if self._waiting() >= self._config.max_queue:
                raise Refusal(429, "the queue is full", retry_after=1)
            ask, characters = read_ask(body, request.headers, self._config.options, self._prompts)
            self._relays.add(relay := Relay(self._client, path, request, body, send))
            gone = asyncio.ensure_future(_disconnect(request.receive))
            try:
                await unless(gone, relay.run(self.fleet, ask))
            finally:
                gone.cancel()
                self._relays.discard(relay)
            if characters and relay.stream.prompt_tokens:
                self._prompts.observe(characters, relay.stream.prompt_tokens)
        except Refusal as refusal:
            self._refused.labels(refusal.status).inc()
            await refusal.response()(request.scope, request.receive, send)
        except ClientDisconnect:
            pass

    def _waiting(self) -> int:
        return sum(relay.waiting for relay in self._relays)

    async def _body(self, request: Request) -> bytes:
        limit, body = self._config.max_body_bytes, bytearray()
        declared = request.headers.get("content-length", "")
        if not (declared.isdecimal() and int(declared) > limit):
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    break
            else:
                return bytes(body)
        raise Refusal(413, f"the body is over the limit of {limit} bytes")

    async def _models(self, request: Request) -> Response:
        """The backends serve the same models, so the first that answers speaks for all."""
        options: dict[str, Any] = {
            "allow_redirects": False,
            "timeout": aiohttp.ClientTimeout(PROBE_SECONDS),
        }
        for member in sorted(self.fleet.members, key=lambda member: not member.up):
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                headers = [*end_to_end(request.headers.items()), ("Accept-Encoding", "identity")]
                async with self._client.get(
                    f"{member.url}/v1/models", headers=headers, **options
                ) as reply:
                    if reply.status < 500:
                        return Response(
                            await reply.read(), reply.status, media_type=reply.content_type
                        )
        return Refusal(503, "no backend is available", retry_after=1).response()

    async def _health(self, _: Request) -> Response:
        backends = {member.url: member.up for member in self.fleet.members}
        return JSONResponse({"backends": backends}, 200 if any(backends.values()) else 503)

    async def _metrics(self, _: Request) -> Response:
        families = []
        for member in self.fleet.members:
            self._up.labels(member.url).set(member.up)
            with contextlib.suppress(StationLost):
                families += await member.station.series()
        collector: Any = SimpleNamespace(
            collect=lambda: merge([*families, *self._registry.collect()])
        )
        return Response(generate_latest(collector), media_type=CONTENT_TYPE_LATEST)


class _Completions:
    """A raw ASGI endpoint: a request must be cancellable while it waits, before any response."""

    def __init__(self, gateway: Gateway, path: str) -> None:
        self._gateway, self._path = gateway, path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._gateway.complete(self._path, Request(scope, receive), send)


async def _disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
