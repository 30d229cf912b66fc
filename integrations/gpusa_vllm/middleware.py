"""Map llm-d's SLO headers to the `vllm_xargs` that the scheduler reads."""

import json

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gpusa.online.terms import from_headers

PATHS = "/completions", "/responses"


class SloHeaders:
    """Values in the body win. A body that is not a JSON object goes on, for vLLM to refuse."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        wanted = (
            scope["type"] == "http" and scope["method"] == "POST" and scope["path"].endswith(PATHS)
        )
        if not (wanted and (fields := from_headers(Headers(scope=scope)))):
            return await self._app(scope, receive, send)
        try:
            body = _with_fields(await Request(scope, receive).body(), fields)
        except ClientDisconnect:
            return
        MutableHeaders(scope=scope)["content-length"] = str(len(body))
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send)


def _with_fields(body: bytes, fields: dict[str, str]) -> bytes:
    try:
        request = json.loads(body)
        request["vllm_xargs"] = fields | (request.get("vllm_xargs") or {})
    except (AttributeError, RecursionError, TypeError, ValueError):
        return body
    return json.dumps(request).encode()
