"""The backends: which are up, and which takes each request."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import aiohttp

from gpusa.online import Load, Router
from gpusa_gateway.config import Backend, Config
from gpusa_gateway.protocol import Ask, Refusal
from gpusa_gateway.station import log

PROBE_SECONDS = 5.0
RESTART_POLLS = 120
PATIENCE = 3  # probes in a row that may time out, since a loaded engine can be slow to answer


class StationLost(Exception):
    """A station that lives in another process has died, and its queue with it."""


class Member:
    """A backend with its station.

    `lost` is done once it is down, and its waiting requests then move. Those in flight are cut
    only once `hung` is done: a backend that refuses connections may still be finishing them.
    """

    def __init__(self, backend: Backend, station: Any) -> None:
        self.url, self.station = backend.url, station
        self.assigned = 0  # requests so far
        self.lost: asyncio.Future[None] = asyncio.Future()
        self.hung: asyncio.Future[None] = asyncio.Future()

    @property
    def up(self) -> bool:
        return not self.lost.done()

    def mark(self, up: bool, hung: bool = False) -> None:
        if hung:
            self.hung.set_result(None)
            self.hung = asyncio.Future()
        if up != self.up:
            log.warning("backend %s is %s", self.url, "up again" if up else "down")
            if up:
                self.lost = asyncio.Future()
            else:
                self.lost.set_result(None)


class Fleet:
    def __init__(
        self, config: Config, client: aiohttp.ClientSession, make_station: Callable[[Backend], Any]
    ) -> None:
        self.members = [Member(backend, make_station(backend)) for backend in config.backends]
        self._router, self._client = Router(config.assign), client
        self._watchers = [
            asyncio.create_task(self._watch(m, config.health_seconds)) for m in self.members
        ]

    async def choose(self, ask: Ask) -> Member:
        """If backends are up but all their stations are restarting, this waits a while."""
        for _ in range(RESTART_POLLS):
            loads = await self._loads(ask)
            if any(loads):
                try:
                    member = self.members[self._router.choose(loads)]
                except ValueError as error:
                    raise Refusal(400, str(error)) from None
                member.assigned += 1
                return member
            if not any(member.up for member in self.members):
                break
            await asyncio.sleep(0.5)
        raise Refusal(503, "no backend is available", retry_after=1)

    async def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        for member in self.members:
            with contextlib.suppress(StationLost):
                await member.station.close()

    async def _loads(self, ask: Ask) -> list[Load | None]:
        before = [member.assigned for member in self.members]
        answers = [member.station.load(ask) for member in self.members]  # all asked, then awaited
        loads: list[Load | None] = [None] * len(answers)
        for k, answer in enumerate(answers):
            with contextlib.suppress(StationLost):
                loads[k] = await answer
        # Others were assigned while remote stations answered; a burst must not all go one way.
        return [
            load.plus(member.assigned - seen) if load and member.up else None
            for member, load, seen in zip(self.members, loads, before, strict=True)
        ]

    async def _watch(self, member: Member, seconds: float) -> None:
        timeout, silent = aiohttp.ClientTimeout(PROBE_SECONDS), 0
        while True:
            try:
                async with self._client.get(
                    f"{member.url}/health", timeout=timeout, allow_redirects=False
                ) as reply:
                    member.mark(reply.status < 500)  # a server without the route is up all the same
                    silent = 0
            except (aiohttp.ClientError, TimeoutError) as error:
                silent += 1
                if silent >= PATIENCE or isinstance(error, aiohttp.ClientConnectorError):
                    member.mark(False, hung=silent >= PATIENCE and isinstance(error, TimeoutError))
            await asyncio.sleep(seconds)
