"""Carry llm-d's headers to the scheduler, on every route.

Routes differ in which fields of a body they pass on, and beam search passes none. So the values
are added where all routes meet: as the front end hands a request to the engine.
"""

import copy
import inspect
import json
import struct
import time
from contextvars import ContextVar
from typing import Any

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gpusa.online import from_headers, merged

# For a beam's requests: when the client's own came, on `time.time`. It is packed as bytes, which
# reach the engine but cannot be written in JSON, so no client can forge it.
ARRIVED, ARRIVED_FORMAT = "gpusa_arrived", "<d"

_fields: ContextVar[dict[str, Any] | None] = ContextVar("gpusa_fields", default=None)


class SloHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._engine = app, None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST":
            return await self._app(scope, receive, send)
        engine = getattr(scope["app"].state, "engine_client", None)
        if engine is not self._engine:
            self._engine = _tap(engine)
        headers, arrived = from_headers(Headers(scope=scope)), time.time()
        fields: dict[str, Any] = dict(headers)
        body: list[bytes] = []

        async def watch() -> Message:
            message = await receive()
            body.append(message.get("body", b""))
            if not message.get("more_body"):
                if (beam := _beam_fields(b"".join(body))) is not None:
                    fields.update(
                        merged(headers, beam) | {ARRIVED: struct.pack(ARRIVED_FORMAT, arrived)}
                    )
                body.clear()
            return message

        token = _fields.set(fields)
        try:
            await self._app(scope, watch, send)
        finally:
            _fields.reset(token)


def _tap(engine: Any) -> Any:
    add_request = engine.add_request
    signature = inspect.signature(add_request)

    def with_fields(*args: Any, **kwargs: Any) -> Any:
        if not (fields := _fields.get()):
            return add_request(*args, **kwargs)
        call = signature.bind(*args, **kwargs)
        params = call.arguments["params"] = copy.copy(call.arguments["params"])
        name = "extra_args" if hasattr(params, "extra_args") else "extra_kwargs"  # as for pooling
        setattr(params, name, merged(fields, getattr(params, name) or {}))
        return add_request(*call.args, **call.kwargs)

    engine.add_request = with_fields
    return engine


def _beam_fields(body: bytes) -> dict[str, Any] | None:
    """The `vllm_xargs` of a beam search. A body that is not a JSON object is vLLM's to refuse."""
    try:
        request = json.loads(body) if b"use_beam_search" in body else {}
        return dict(request.get("vllm_xargs") or {}) if request.get("use_beam_search") else None
    except (AttributeError, RecursionError, TypeError, ValueError):
        return None
