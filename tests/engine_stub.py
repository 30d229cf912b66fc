"""A scripted OpenAI-style backend, for the faults that a real engine will not make on demand."""

import asyncio
import contextlib
import json
import threading

from aiohttp import web
from servers import free_port


class Stub:
    """Streams `max_tokens` events. A prompt that starts with "hold" stops after the first until
    `release` is set, one with "mute" before it, and one with "linger" after the last. One with
    "poison" gets a 500."""

    def __init__(self):
        self.port, self.seen, self.others, self.active = free_port(), [], [], 0
        self.url, self.release = f"http://127.0.0.1:{self.port}", threading.Event()
        self.models, self.hooked, self.stored = ["stub"], False, set()
        self.series = ""  # more lines of the hook's metrics
        self.engine_series = str  # gives the engine's own
        self.longest = None  # its max_model_len, in words
        self.asleep = None  # with None, it has no route that tells
        self.hung = False  # every completion waits
        self.fault = None  # "status", "event", "drop", "busy" or "shed", for every completion
        self.dying = False  # held streams break, and then the health probe does
        self.health_seconds = self.prefill_seconds = self.token_seconds = 0
        self.one_at_a_time, self.most_active = None, 0  # a lock on prefills
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.start()

    def start(self):
        app = web.Application(client_max_size=1 << 24)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/is_sleeping", self._is_sleeping)
        app.router.add_post("/v1/completions", self._complete)
        app.router.add_post("/v1/chat/completions", self._complete)
        app.router.add_post("/v1/responses", self._respond)
        app.router.add_get("/v1/responses/{id}", self._recall)
        app.router.add_route("*", "/{path:.*}", self._other)
        self._runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.01)
        self._call(self._runner.setup())
        self._call(self._listen())

    def stop(self):
        self._call(self._runner.cleanup())

    def prompts(self):
        return [body["prompt"].split()[0] for _, body in self.seen]

    @staticmethod
    def event(k, last):
        choice = {"index": 0, "text": f" t{k}\u00e9", "finish_reason": "length" if last else None}
        return f"data: {json.dumps({'choices': [choice]}, ensure_ascii=False)}\n\n".encode()

    def _call(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _listen(self):
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _health(self, request):
        await asyncio.sleep(self.health_seconds)
        if self.dying:
            request.transport.abort()
        return web.Response()

    async def _metrics(self, _):
        hook = 'gpusa_limit{engine="0"} 4\n' + self.series
        return web.Response(text="up 1\n" + hook * self.hooked + self.engine_series())

    async def _is_sleeping(self, _):
        absent = self.asleep is None
        return _error(404, "absent") if absent else web.json_response({"is_sleeping": self.asleep})

    async def _models(self, _):
        more = {"max_model_len": self.longest} if self.longest else {}
        return web.json_response({"data": [{"id": name} | more for name in self.models]})

    async def _other(self, request):
        self.others.append((request.method, request.path_qs, await request.read()))
        return web.json_response({}, headers={"Access-Control-Allow-Origin": "*"})

    async def _respond(self, request):
        earlier = (await request.json()).get("previous_response_id")
        if earlier and earlier not in self.stored:
            return _error(404, "no such response")
        self.stored.add(name := f"resp_{self.port}_{len(self.stored)}")
        return web.json_response({"object": "response", "id": name})

    async def _recall(self, request):
        name = request.match_info["id"]
        return web.json_response({"id": name}) if name in self.stored else _error(404, "absent")

    async def _complete(self, request):
        body = await request.json()
        self.seen.append((request.headers, body))
        prompt = str(body.get("prompt"))
        if body.get("model", self.models[0]) not in self.models:
            return _error(404, "no such model")
        if body["max_tokens"] < 1:
            return _error(400, "max_tokens must be at least 1")
        if self.longest and len(prompt.split()) + body["max_tokens"] > self.longest:
            return _error(400, "over the maximum context length")
        if self.fault in ("busy", "shed"):
            return _error(
                *(503, "busy") if self.fault == "busy" else (500, "Internal server error")
            )
        while self.hung:
            await asyncio.sleep(0.01)
        if prompt == "no key":
            return web.json_response({"error": "Unauthorized"}, status=401)
        if self.fault == "drop" or self.dying:
            request.transport.abort()
        if self.fault == "event":
            failure = b"data: " + _error(500, "broken").body + b"\n\n"
            return web.Response(body=failure, content_type="text/event-stream")
        if self.fault or prompt.startswith("poison"):
            return _error(500, "broken")
        self.active += 1
        self.most_active = max(self.most_active, self.active)
        try:
            return await self._generate(request, body, prompt)
        except ConnectionResetError:  # the gateway has only just given it up
            return web.Response()
        finally:
            self.active -= 1

    async def _generate(self, request, body, prompt):
        async def wait_if(word):
            while prompt.startswith(word) and not self.release.is_set():
                if self.dying:
                    request.transport.abort()
                await asyncio.sleep(0.01)

        count = body["max_tokens"]
        async with self.one_at_a_time or contextlib.nullcontext():
            await asyncio.sleep(self.prefill_seconds)
        await wait_if("mute")
        if not body.get("stream"):
            await wait_if("hold")
            usage = {"completion_tokens": count}
            return web.json_response({"choices": [{"text": "done"}], "usage": usage})
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        await response.write(self.event(0, count == 1) + b"data: ")  # ends mid-event
        await wait_if("hold")
        rest = [*(self.event(k, k == count - 1) for k in range(1, count)), b"data: [DONE]\n\n"]
        for event in (rest[0].removeprefix(b"data: "), *rest[1:]):
            await asyncio.sleep(self.token_seconds)
            await response.write(event)
        await wait_if("linger")
        return response


WHOLE = b"".join(Stub.event(k, k == 2) for k in range(3)) + b"data: [DONE]\n\n"


def _error(status, message):
    return web.json_response({"error": {"message": message, "code": status}}, status=status)
