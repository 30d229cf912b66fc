"""One backend: whether it lives, whether it works, and what it serves."""

import asyncio
import contextlib
import math
import time
from collections.abc import Hashable
from typing import Any

import aiohttp
from aiohttp.http_exceptions import LineTooLong

from gpusa.latency import LatencyModel
from gpusa.online import published_model
from gpusa_gateway.affinity import Prefixes
from gpusa_gateway.config import Backend, Config
from gpusa_gateway.station import log
from gpusa_gateway.watchdog import Watchdog

SLOW_SECONDS = 5.0  # with no answer to a probe and no token for this long, it gets no new work
PROBE_SECONDS = 60.0  # a later answer than that is still a sign of life
ALIVE_SECONDS = 2.0  # for a backend that failed a request to show that it survived it
EJECTED_AFTER = 3  # failures with no success between
TRIAL_SECONDS = 1.0, 30.0  # until an ejected backend is tried, doubling from the first to the last
MODELS_SECONDS, METRICS_SECONDS = 2.0, 10.0  # for how long what it said of each is believed
QUIET_SECONDS = 1.0  # with work and no token for this long, its metrics are read at each probe
MOST_METRICS_BYTES = 16 << 20
_AWAKE = b'sleep_state="awake"'
_COUNTERS = (
    b"vllm:prompt_tokens_total",
    b"vllm:generation_tokens_total",
    b"vllm:kv_cache_usage_perc",
)
FAILURES = aiohttp.ClientError, TimeoutError
_UNREADABLE = *FAILURES, ArithmeticError, AttributeError, LookupError, TypeError, ValueError


class Member:
    """`changed` is done when it stops being `healthy`, and its waiting requests then choose again.
    Those in flight are left to the `watchdog`: one that is down may be finishing them."""

    def __init__(self, backend: Backend, station: Any, client: aiohttp.ClientSession) -> None:
        self.url, self.kv_tokens, self.station = backend.url, backend.kv_tokens, station
        self.prefixes, self.watchdog = Prefixes(backend.kv_tokens), Watchdog(backend.token_budget)
        self.up, self.hooked, self.asleep = True, False, False
        self.latency: LatencyModel | None = None  # that its hook has published
        self.models: dict[str, float] | None = None  # with their max_model_len, once listed
        self.busy_until = 0.0
        self.assigned = self.active = self.errors = 0  # requests: so far, now, and failed
        self.heard = time.monotonic()  # when it last sent anything
        self.changed: asyncio.Future[None] = asyncio.Future()
        self._client, self._state, self._slow = client, "healthy", False
        self._asked = math.inf  # when the first of the probes went that it has not answered
        self._failures: dict[Hashable, None] = {}
        self._trial_at, self._pause = 0.0, TRIAL_SECONDS[0]
        self._listing: asyncio.Task[None] | None = None
        self._doubts: set[asyncio.Task[bool]] = set()
        self._listed = self._scraped = -math.inf
        self._tells_sleep = True  # as far as is known, it has the route for that

    @property
    def healthy(self) -> bool:
        return self._state == "healthy"

    @property
    def on_trial(self) -> bool:
        """A stalled one that still has work is being tried by that."""
        idle = self._state == "stalled" and not self.watchdog.work
        return (idle or self._state == "ejected") and time.monotonic() >= self._trial_at

    def longest(self, model: str | None) -> float:
        """Its max_model_len. An adapter or an alias has that of the model behind it."""
        known = {name: most for name, most in (self.models or {}).items() if most < math.inf}
        return known.get(model or "", max(known.values(), default=math.inf))

    def begin_trial(self) -> None:
        self._pause = min(2 * self._pause, TRIAL_SECONDS[1])
        self._trial_at = time.monotonic() + self._pause

    def failed(self, request: Hashable) -> None:
        self._failures[request] = None
        if len(self._failures) > 100 * EJECTED_AFTER:
            del self._failures[next(iter(self._failures))]
        self._review()

    def forgive(self, request: Hashable) -> None:
        """That request failed elsewhere too, so the fault is its own."""
        self._failures.pop(request, None)
        self._review()

    def succeeded(self) -> None:
        self.watchdog.progressed()
        self._failures.clear()
        self._review()

    def mark(self, up: bool) -> None:
        if not up:  # it may come back as something else
            self._failures.clear()
            self.prefixes.clear()
            self._listed = self._scraped = -math.inf
        self.up = up
        self._review()

    async def probe(self, seconds: float) -> bool:
        """Whether it says in time that it is well. A server without the route is up too."""
        try:
            async with self.get("/health", seconds) as reply:
                self.heard, self._asked, self._slow = time.monotonic(), math.inf, False
                self.mark(reply.status < 500)
        except TimeoutError:
            return False
        except aiohttp.ClientError:
            self.mark(False)
        return self.up

    def doubt(self) -> asyncio.Future[bool]:
        """Whether it has outlived a failure. The probe goes on if the caller stops waiting."""
        self._doubts.add(probe := asyncio.create_task(self.probe(ALIVE_SECONDS)))
        probe.add_done_callback(self._doubts.discard)
        return asyncio.shield(probe)

    async def still_up(self) -> bool:
        """Once the present doubts are settled: a dying backend accepts requests, and loses them."""
        if self._doubts:
            await asyncio.wait(self._doubts)
        return self.up

    def listing(self, headers: list[tuple[str, str]], delay: float) -> asyncio.Task[None] | None:
        """The task that is updating `models`, if they are stale. It asks with a client's
        credentials, since the gateway keeps none, after `delay` seconds."""
        if not self._listing and self.up and time.monotonic() - self._listed > MODELS_SECONDS:
            self._listing = asyncio.create_task(self._list(headers, delay))
        return self._listing

    def get(self, path: str, seconds: float, headers: Any = None) -> Any:
        timeout = aiohttp.ClientTimeout(seconds)
        return self._client.get(
            self.url + path, headers=headers, timeout=timeout, allow_redirects=False
        )

    async def watch(self, config: Config) -> None:
        try:
            loops = self._keep_probing, self._keep_reading, self._keep_listening
            await asyncio.gather(*(loop(config) for loop in loops))
        finally:
            for probe in self._doubts:
                probe.cancel()

    async def _keep_probing(self, config: Config) -> None:
        while True:
            self._asked = min(self._asked, time.monotonic())
            await self._probe_patiently(config.health_seconds)
            await asyncio.sleep(config.health_seconds)

    async def _probe_patiently(self, pause: float) -> None:
        """Brief probes follow one that lingers: a backend that died with it will never answer it,
        and may be back already."""
        first = asyncio.create_task(self.probe(PROBE_SECONDS))
        try:
            await asyncio.wait((first,), timeout=ALIVE_SECONDS)
            while not first.done():
                if await self.probe(ALIVE_SECONDS):
                    return
                await asyncio.wait((first,), timeout=pause)
        finally:
            first.cancel()

    async def _keep_listening(self, config: Config) -> None:
        while True:
            await asyncio.sleep(min(config.health_seconds, 1))
            silent = time.monotonic() - max(self._asked, self.heard)
            self._slow = silent > SLOW_SECONDS
            if silent > config.silence_seconds:
                self.watchdog.give_up()
                self.up = False
            self.watchdog.review(self.asleep, config.silence_seconds)
            self._review()

    async def _keep_reading(self, config: Config) -> None:
        """What the engine publishes. Its metrics cost it more, so they are read less often."""
        while True:
            doubted = self.watchdog.quiet_seconds > QUIET_SECONDS or self.asleep
            if self.up and (doubted or time.monotonic() - self._scraped > METRICS_SECONDS):
                await self._read_metrics()
            if self.up and self._tells_sleep:
                await self._ask_if_asleep()
            self._review()
            await asyncio.sleep(config.health_seconds)

    async def _ask_if_asleep(self) -> None:
        """vLLM has this route wherever it has /sleep, and counts being paused as asleep."""
        with contextlib.suppress(*_UNREADABLE):
            async with self.get("/is_sleeping", ALIVE_SECONDS) as reply:
                self._tells_sleep = False
                self.asleep = (await reply.json())["is_sleeping"] is True
                self._tells_sleep = True

    async def _read_metrics(self) -> None:
        self._scraped, told, self._tells_sleep = time.monotonic(), self._tells_sleep, True
        with contextlib.suppress(*_UNREADABLE, LineTooLong):
            async with self.get("/metrics", SLOW_SECONDS) as reply:
                lines, size = list[bytes](), 0
                while size < MOST_METRICS_BYTES and (line := await reply.content.readline()):
                    size += len(line)
                    if line.startswith((b"gpusa_", *_COUNTERS, b"vllm:engine_sleep_state")):
                        lines.append(line)
            self.watchdog.count([line for line in lines if line.startswith(_COUNTERS)])
            hooked = any(line.startswith(b"gpusa_limit{") for line in lines)
            if hooked != self.hooked:
                log.warning("backend %s %s the hook", self.url, "runs" if hooked else "lacks")
            self.hooked, self.latency = hooked, published_model(lines) if hooked else None
            if not told:
                awake = [
                    float(line.rsplit(b"}")[-1].split()[0]) for line in lines if _AWAKE in line
                ]
                self.asleep = bool(awake) and not any(awake)

    async def _list(self, headers: list[tuple[str, str]], delay: float) -> None:
        await asyncio.sleep(delay)
        status = 0
        with contextlib.suppress(*_UNREADABLE):
            async with self.get("/v1/models", SLOW_SECONDS, headers) as reply:
                status = reply.status
                listed = (await reply.json())["data"]
                self.models = {m["id"]: float(m.get("max_model_len") or "inf") for m in listed}
        self._listing = None
        if status not in (401, 403):  # the next client may have the key
            self._listed = time.monotonic()

    def _review(self) -> None:
        ejected = len(self._failures) >= EJECTED_AFTER
        states = {"down": not self.up, "asleep": self.asleep, "silent": self._slow}
        states |= {"stalled": self.watchdog.stalled, "ejected": ejected, "healthy": True}
        state = next(name for name, holds in states.items() if holds)
        if state != self._state:
            log.warning("backend %s is %s", self.url, state)
            self._state, self._pause = state, TRIAL_SECONDS[0]
            self._trial_at = time.monotonic() + self._pause
            if not self.healthy:
                self.changed.set_result(None)
                self.changed = asyncio.Future()
