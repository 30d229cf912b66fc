"""The HTTP routes."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from gpusa.client import session
from gpusa.online import Reloader
from gpusa_gateway import relay, routes
from gpusa_gateway.config import Config
from gpusa_gateway.fleet import Fleet
from gpusa_gateway.member import FAILURES, SLOW_SECONDS, Member
from gpusa_gateway.outbox import Outbox
from gpusa_gateway.prompts import Estimator
from gpusa_gateway.protocol import Call, Refusal, forwarded
from gpusa_gateway.relay import Relay, Reply
from gpusa_gateway.series import Series
from gpusa_gateway.station import Station, log


class Gateway:
    """`app` is the ASGI application. Its lifespan calls `open` and `close`."""

    def __init__(self, config: Config, make_station: Callable[..., Any] = Station) -> None:
        self._config, self._estimator, self._series = config, Estimator(), Series()
        self._make_station = make_station
        self._settings = Reloader(config.options.model_dump(exclude_unset=True), log)
        self._relays: set[Relay] = set()
        own = [
            Route("/v1/models", self._models),
            Route("/v1/models/{name:path}", self._models),
            Route("/health", self._health),
            Route("/metrics", self._metrics),
        ]
        own_routes = Starlette(routes=own, lifespan=self._lifespan)

        # Raw ASGI: a request must be cancellable while it waits, and each layer costs every token.
        async def app(scope: Scope, receive: Receive, send: Send) -> None:
            http = scope["type"] == "http"
            if http and (
                kind := routes.kind_of(scope["method"], scope["path"], config.open_routes)
            ):
                await self._serve(kind, Request(scope, receive), send)
            else:
                await own_routes(scope, receive, send)

        self.app = app

    async def open(self) -> None:
        self._client = session(auto_decompress=False)
        backends, options = enumerate(self._config.backends), self._settings.options
        stations = [self._make_station(backend, options, number) for number, backend in backends]
        self.fleet = Fleet(self._config, self._client, stations)
        self._settings.watch(lambda options: None, self._series.bad_settings)
        self._configuring = asyncio.create_task(self._keep_configuring())

    async def close(self) -> None:
        self._settings.close()
        self._configuring.cancel()
        await self.fleet.close()
        await self._client.close()

    @contextlib.asynccontextmanager
    async def _lifespan(self, _: Starlette) -> AsyncIterator[None]:
        await self.open()
        yield
        await self.close()

    async def _keep_configuring(self) -> None:
        """Again and again, since a station that Ray restarts has its first settings."""
        while self._config.options.config_file:
            await asyncio.sleep(min(self._config.health_seconds, 1))
            for member in self.fleet.members:
                member.station.configure(self._settings.options)

    async def _serve(self, kind: routes.Kind, request: Request, send: Send) -> None:
        try:
            target = request.scope["path"], request.scope["query_string"].decode("latin-1")
            call = Call(kind, request.method, *target, request.headers, await self._body(request))
            work = self._broadcast if kind is routes.Kind.OPENED else self._relay
            gone, outbox = asyncio.ensure_future(_disconnect(request.receive)), Outbox(send)
            try:
                await relay.unless(gone, work(call, outbox))
                await relay.unless(gone, outbox.flush(self._config.silence_seconds))
            finally:
                gone.cancel()
                outbox.close()
        except Refusal as refusal:
            self._series.refused(refusal.status)
            await refusal.response()(request.scope, request.receive, send)
        except ClientDisconnect:
            pass

    async def _relay(self, call: Call, outbox: Outbox) -> None:
        if call.kind is routes.Kind.GENERATION and self._waiting() >= self._config.max_queue:
            raise Refusal(429, "the queue is full", retry_after=1)
        call.read(self._settings.options, self._estimator)
        self._relays.add(one := Relay(self._client, self.fleet, call, outbox))
        try:
            await one.run()
        finally:
            self._relays.discard(one)
            if one.stream.prompt_tokens and not call.stored:  # which would count earlier turns too
                self._estimator.observe(call.model, call.prompt, one.stream.prompt_tokens)

    async def _broadcast(self, call: Call, outbox: Outbox) -> None:
        """The answer is the first failure, if there is one."""

        async def ask(member: Member) -> Reply | None:
            with contextlib.suppress(*FAILURES):
                async with relay.request(self._client, member, call) as response:
                    return Reply.of(response, await response.read(), None)
            return None

        members = self.fleet.members
        replies = dict(zip(members, await asyncio.gather(*map(ask, members)), strict=True))
        if missed := [member.url for member, reply in replies.items() if not reply]:
            raise Refusal(502, f"no answer from {', '.join(missed)}; the others had the request")
        max(filter(None, replies.values()), key=lambda reply: reply.status >= 400).begin(outbox)

    def _waiting(self) -> int:
        return sum(one.waiting for one in self._relays)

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
        """The union of the backends' lists."""
        models: dict[str, Any] = {}
        refusals: list[Response] = []
        shown: dict[str, str] = {}

        async def ask(member: Member) -> list[Any]:
            with contextlib.suppress(*FAILURES, LookupError, TypeError, ValueError):
                headers = forwarded(request.headers.items())
                async with member.get("/v1/models", SLOW_SECONDS, headers) as reply:
                    shown.update((k, v) for k, v in reply.headers.items() if _is_cors(k))
                    if 400 <= reply.status < 500:
                        body = await reply.read()
                        refusals.append(Response(body, reply.status, shown, reply.content_type))
                    return [(str(model["id"]), model) for model in (await reply.json())["data"]]
            return []

        members = self.fleet.members
        for listed in await asyncio.gather(*map(ask, [m for m in members if m.healthy] or members)):
            models |= {name: model for name, model in listed if name not in models}
        if not models:
            return [*refusals, Refusal(503, "no backend is available", 1).response()][0]
        if (name := request.path_params.get("name")) is None:
            return JSONResponse({"object": "list", "data": list(models.values())}, headers=shown)
        if name not in models:
            return Refusal(404, "no backend serves this model").response()
        return JSONResponse(models[name], headers=shown)

    async def _health(self, _: Request) -> Response:
        members = self.fleet.members
        status = 200 if any(member.up for member in members) else 503
        return JSONResponse({"backends": {m.url: m.healthy for m in members}}, status)

    async def _metrics(self, _: Request) -> Response:
        text = await self._series.text(self.fleet.members, self._waiting())
        return Response(text, media_type=CONTENT_TYPE_LATEST)


def _is_cors(header: str) -> bool:
    return header.lower().startswith("access-control-")


async def _disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
