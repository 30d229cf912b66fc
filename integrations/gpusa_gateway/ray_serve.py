"""The gateway on Ray Serve: the same routes in a deployment, and each station in its own actor."""

import asyncio
import contextlib
import math
import signal
import socket
import threading
from collections.abc import Awaitable
from http.client import HTTPConnection, HTTPException
from typing import Any

import psutil
import ray
from ray import serve
from ray.exceptions import RayActorError
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from gpusa.client import Usage
from gpusa.online import Options, freeze_heap
from gpusa_gateway.app import Gateway
from gpusa_gateway.config import USUAL_SLOTS, Backend, Config
from gpusa_gateway.protocol import Ask
from gpusa_gateway.station import Quote, Station, StationLost

NAME, LOOPBACK = "gpusa", "127.0.0.1"
REPORT_SECONDS = 0.01  # token counts are gathered this long, not sent one call a token
ANSWER_SECONDS = 2.0  # a station that takes longer to state its load is passed over


class StationActor(Station):
    def __init__(self, backend: Backend, options: Options, number: int) -> None:
        super().__init__(backend, options, number)
        freeze_heap()


class RemoteStation:
    """`Station`'s methods on an actor. Ray restarts a dead actor, with an empty queue."""

    def __init__(self, backend: Backend, options: Options, number: int) -> None:
        actor = ray.remote(num_cpus=0, max_restarts=-1, max_concurrency=1_000_000)(StationActor)
        self._actor = actor.options(name=f"station {backend.url}").remote(backend, options, number)
        self._events: dict[str, int] = {}

    async def ready(self) -> None:
        await self._actor.series.remote()

    def quote(self, ask: Ask) -> Awaitable[Quote]:
        return _answer(self._actor.quote.remote(ask), ANSWER_SECONDS)

    def configure(self, options: Options) -> None:
        self._actor.configure.remote(options)

    def join(self, key: str, ask: Ask) -> Awaitable[bool]:
        return _answer(self._actor.wait_turn.remote(key, ask), None)

    def progress(self, key: str, events: int) -> None:
        if not self._events:
            asyncio.get_running_loop().call_later(REPORT_SECONDS, self._report)
        self._events[key] = events

    def finish(self, key: str, usage: Usage | None) -> None:
        self._report()
        self._actor.finish.remote(key, usage)

    def learn_length(self, ask: Ask, usage: Usage) -> None:
        self._actor.learn_length.remote(ask, usage)

    def withdraw(self, key: str) -> None:
        self._actor.withdraw.remote(key)

    async def series(self) -> list[Any]:
        return await _answer(self._actor.series.remote(), ANSWER_SECONDS)

    def close(self) -> None:
        ray.kill(self._actor)

    def _report(self) -> None:
        if self._events:
            events, self._events = self._events, {}
            self._actor.progress_many.remote(events)


async def _answer(call: Any, seconds: float | None) -> Any:
    try:
        return await asyncio.wait_for(asyncio.shield(asyncio.wrap_future(call.future())), seconds)
    except (RayActorError, TimeoutError) as error:
        raise StationLost from error


class Ingress:
    async def __init__(self, config: Config) -> None:  # type: ignore[misc]
        if ray.util.get_node_ip_address() == LOOPBACK:
            _keep_replica_on_loopback()
        self._gateway = Gateway(config, RemoteStation)
        await self._gateway.open()
        await asyncio.gather(*(member.station.ready() for member in self._gateway.fleet.members))
        freeze_heap()

    async def __call__(self, request: Request) -> Response:
        return _Delegated(self._gateway.app)


def _keep_replica_on_loopback() -> None:
    """Serve opens a gRPC port for each replica on every interface, and has no setting for it."""
    from ray.serve._private import replica

    if bind := getattr(replica, "add_port_to_grpc_server", None):
        replica.add_port_to_grpc_server = lambda server, address: bind(
            server, address.replace("[::]", LOOPBACK)
        )


class _Delegated(Response):
    """A response that is whatever an ASGI application makes of the request."""

    def __init__(self, app: ASGIApp) -> None:
        super().__init__()
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)


def _check_address(host: str, port: int) -> None:
    """A Serve that is running keeps its own address, whatever it is told."""
    sockets = (found for found in psutil.net_connections("tcp") if found.status == "LISTEN")
    wanted = {info[4][:2] for info in socket.getaddrinfo(host, port)}
    if wanted & {tuple(found.laddr) for found in sockets}:
        with (
            contextlib.suppress(OSError, HTTPException),
            contextlib.closing(HTTPConnection(host, port, 10)) as link,
        ):
            link.request("GET", "/-/routes")
            if link.getresponse().status in (200, 503):  # the second while it has no route
                return
    raise ValueError(
        f"--ray: this cluster already runs Serve, and not at {host}:{port} on this machine; "
        "give its --host and --port, or stop it with `serve shutdown`"
    )


def run(config: Config, address: str, host: str, port: int) -> None:
    """Deploy, and serve until SIGINT or SIGTERM; then drain."""
    ray.init(address, namespace=NAME, include_dashboard=False if address == "local" else None)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    keep_alive = math.ceil(config.keep_alive_seconds)
    if serve.status().proxies:
        _check_address(host, port)
    serve.start(http_options={"host": host, "port": port, "keep_alive_timeout_s": keep_alive})
    deployment = serve.deployment(
        Ingress,
        max_ongoing_requests=2 * config.max_queue
        + sum(backend.slots or 8 * USUAL_SLOTS for backend in config.backends),
        graceful_shutdown_timeout_s=config.drain_seconds,
        ray_actor_options={"num_cpus": 0},
        logging_config={"enable_access_log": False},
    )
    serve.run(deployment.bind(config), name=NAME)
    stop.wait()
    serve.delete(NAME)
    ray.shutdown()
