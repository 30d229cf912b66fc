"""A scripted OpenAI-style backend, for the faults that a real engine will not make on demand."""

import asyncio
import json
import threading

from aiohttp import web
from servers import free_port


class Stub:
    """Streams `max_tokens` events. A prompt that starts with "hold" stops after the first, until
    `release` is set."""

    def __init__(self):
        self.port, self.seen, self.active = free_port(), [], 0
        self.url, self.release = f"http://127.0.0.1:{self.port}", threading.Event()
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.start()

    def start(self):
        app = web.Application()
        app.router.add_get("/health", self._models)
        app.router.add_get("/v1/models", self._models)
        app.router.add_post("/v1/completions", self._complete)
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

    async def _models(self, _):
        return web.json_response({"data": [{"id": "stub"}]})

    async def _complete(self, request):
        body = await request.json()
        self.seen.append((request.headers, body))
        if body.get("model") == "absent":
            return web.json_response({"error": {"message": "no such model"}}, status=404)
        count, response = (
            body["max_tokens"],
            web.StreamResponse(headers={"Content-Type": "text/event-stream"}),
        )
        self.active += 1
        try:
            if body.get("stream"):
                await response.prepare(request)
                await response.write(self.event(0, count == 1) + b"data: ")  # ends mid-event
            while body["prompt"].startswith("hold") and not self.release.is_set():
                await asyncio.sleep(0.01)
            if not body.get("stream"):
                return web.json_response(
                    {"choices": [{"text": "done"}], "usage": {"completion_tokens": count}}
                )
            rest = (
                b"".join(self.event(k, k == count - 1) for k in range(1, count))
                + b"data: [DONE]\n\n"
            )
            await response.write(rest.removeprefix(b"data: "))
            return response
        finally:
            self.active -= 1
