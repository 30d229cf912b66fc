"""Which backend takes each request."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Collection
from typing import Any

import aiohttp
from cachetools import LRUCache

from gpusa.latency import LatencyModel
from gpusa.online import Load, Router, assignment, now_ms
from gpusa_gateway.affinity import Conversations, cached_share
from gpusa_gateway.config import Config
from gpusa_gateway.member import Member
from gpusa_gateway.protocol import Ask, Call, Refusal, forwarded
from gpusa_gateway.routes import Kind
from gpusa_gateway.station import Quote, StationLost

RESTART_SECONDS, POLL_SECONDS = 60.0, 0.5  # for stations that are all restarting
LISTING_SECONDS = 1.0  # that a request waits to hear who serves its model
LATER_SECONDS = 0.05  # if that is known, backends are asked again once they have the request
STORED_RESPONSES = 100_000  # and sessions, whose backend is remembered

_pooled = functools.lru_cache(64)(assignment.pooled)


class Fleet:
    def __init__(self, config: Config, client: aiohttp.ClientSession, stations: list[Any]) -> None:
        self.members = [
            Member(*pair, client) for pair in zip(config.backends, stations, strict=True)
        ]
        self.stored: LRUCache[str, Member] = LRUCache(STORED_RESPONSES)
        self._router, self._by_work = Router(config.assign), config.assign == "work"
        self._conversations = Conversations()
        self._sessions: LRUCache[int, Member] = LRUCache(STORED_RESPONSES)
        self._models: dict[Member, LatencyModel | None] = {}  # in their last quotes
        self._watchers = [asyncio.create_task(member.watch(config)) for member in self.members]

    async def candidates(
        self, call: Call, tried: Collection[Member], too_short: float = 0
    ) -> list[Member]:
        """Those that could serve it: the healthy, or if there are none, the others. A max_model_len
        of `too_short` has been seen not to do."""
        if call.stored not in self.stored:
            await self._list_models(call)
        able = self.able(call, tried, too_short)
        if call.kind is not Kind.LOOKUP and (due := [m for m in able if m.on_trial]):
            due[0].begin_trial()
            return due[:1]
        able = [member for member in able if member.healthy] or able
        return [m for m in able if not tried or m.busy_until < time.monotonic()] or able

    def able(self, call: Call, tried: Collection[Member], too_short: float) -> list[Member]:
        """An estimate may be wrong, so if the request seems too long for all, the longest try."""
        home = self.stored.get(call.stored or "")
        able = [
            member
            for member in ([home] if home else self._serving(call))
            if member.up and member not in tried and member.longest(call.model) > too_short
            if call.kind is Kind.LOOKUP or not member.asleep
        ]
        needed = min(call.context, max((m.longest(call.model) for m in able), default=0))
        return [member for member in able if member.longest(call.model) >= needed]

    async def choose(self, call: Call, among: list[Member]) -> tuple[Member, Ask | None]:
        """(one of `among`, the request as that one's station is to see it)."""
        if call.ask is None:
            member, ask = min(among, key=lambda member: (member.active, member.assigned)), None
        else:
            member, ask = await self._cheapest(call, call.ask, among)
            member.prefixes.add(call.prompt)
            if call.session is not None:
                self._sessions[call.session] = member
        member.assigned += 1
        return member, ask

    async def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        for member in self.members:
            member.station.close()

    def _listing(self, call: Call) -> list[Member]:
        return [m for m in self.members if m.models and call.model in (*m.models, None)]

    def _serving(self, call: Call) -> list[Member]:
        """A model that nobody lists may be an alias, so a backend gets to judge it."""
        unknown = [member for member in self.members if member.models is None]
        return self._listing(call) + unknown or self.members if call.model else self.members

    async def _list_models(self, call: Call) -> None:
        if len(self.members) > 1 and (call.model or call.ask):
            headers = [
                pair for pair in forwarded(call.headers.items()) if pair[0] != "content-type"
            ]
            known = any(member.up for member in self._listing(call))
            tasks = [t for m in self.members if (t := m.listing(headers, known * LATER_SECONDS))]
            if tasks and not known:
                await asyncio.wait(tasks, timeout=LISTING_SECONDS)

    async def _cheapest(self, call: Call, ask: Ask, among: list[Member]) -> tuple[Member, Ask]:
        depths = [member.prefixes.depth(call.prompt) for member in among]
        cached = [int(ask.input_len * cached_share(call.prompt, depth)) for depth in depths]
        pooled = _pooled(tuple(map(self._models.get, among)))
        asks = [
            ask._replace(
                cached=min(tokens, ask.input_len - 1),
                hooked=m.hooked,
                latency=m.latency,
                pooled=model,
            )
            for m, tokens, model in zip(among, cached, pooled, strict=True)
        ]
        quotes = await _quotes(among, asks)
        self._models |= {among[k]: quote.model for k, quote in quotes.items()}
        if self._by_work:
            homes = self._conversations.homes(call.prompt, depths)
            if call.session is not None and (home := self._sessions.get(call.session)) in among:
                homes = [among.index(home)]
            quotes = {k: quotes[k] for k in homes if k in quotes and quotes[k].in_time} or quotes

        largest = max(quote.load.kv_tokens for quote in quotes.values())
        timed = all(quote.model for quote in quotes.values())
        loads: dict[Member, Load] = {}
        for k, (load, *_) in quotes.items():
            load = load if timed else load.counted()
            # Only an exact size can be too large.
            tokens = load.tokens if call.prompt.exact else min(load.tokens, largest)
            loads[among[k]] = load._replace(tokens=tokens)
        try:
            chosen = self._router.choose([loads.get(m) for m in self.members], now_ms())
        except ValueError as error:
            raise Refusal(400, str(error)) from None
        return self.members[chosen], asks[among.index(self.members[chosen])]


async def _quotes(members: list[Member], asks: list[Ask]) -> dict[int, Quote]:
    """By place in `members`, from those whose stations answer."""
    for _ in range(int(RESTART_SECONDS / POLL_SECONDS)):
        before = [member.assigned for member in members]
        answers = [member.station.quote(ask) for member, ask in zip(members, asks, strict=True)]
        quotes: dict[int, Quote] = {}
        for k, answer in enumerate(answers):  # all asked, then awaited
            with contextlib.suppress(StationLost):
                quotes[k] = await answer
        if quotes:
            # Others were assigned while remote stations answered; a burst must not all go one way.
            return {
                k: quote._replace(load=quote.load.plus(members[k].assigned - before[k]))
                for k, quote in quotes.items()
            }
        await asyncio.sleep(POLL_SECONDS)
    raise Refusal(503, "no backend is available", retry_after=1)
