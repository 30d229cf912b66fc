"""What the gateway needs to know of a request, and the errors that it answers with."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from starlette.responses import JSONResponse

from gpusa.checks import MAX_TOKENS
from gpusa.online import Options, Terms, from_headers, read_terms

_TYPES = {400: "invalid_request_error", 413: "invalid_request_error", 429: "rate_limit_error"}


class Refusal(Exception):
    """An error for the client, in OpenAI's form."""

    def __init__(self, status: int, message: str, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status, self._retry_after = status, retry_after
        self._body = {
            "error": {
                "message": message,
                "type": _TYPES.get(status, "server_error"),
                "code": status,
            }
        }

    def response(self) -> JSONResponse:
        headers = {"Retry-After": str(self._retry_after)} if self._retry_after else None
        return JSONResponse(self._body, self.status, headers)

    def event(self) -> bytes:
        return f"data: {json.dumps(self._body)}\n\n".encode()


class Ask(NamedTuple):
    """A request without its content. This is all that a queue ever sees of it."""

    terms: Terms
    input_len: int
    max_tokens: float
    streams: bool
    waited_ms: float = 0.0


class Prompts:
    """Estimates prompt lengths with no tokenizer, from the counts that backends report."""

    def __init__(self) -> None:
        self._characters, self._tokens = 400.0, 100.0

    def tokens(self, characters: int, token_ids: int) -> int:
        return max(1, token_ids + round(characters * self._tokens / self._characters))

    def observe(self, characters: int, tokens: int) -> None:
        self._characters = 0.99 * self._characters + characters
        self._tokens = 0.99 * self._tokens + min(tokens, 4 * characters)


def read_ask(
    body: bytes, headers: Mapping[str, str], options: Options, prompts: Prompts
) -> tuple[Ask, int]:
    """The request, and the characters in its prompt. Judging its fields is left to the backend."""
    try:
        request = json.loads(body)
    except (RecursionError, ValueError):
        raise Refusal(400, "the body is not valid JSON") from None
    if not isinstance(request, dict):
        raise Refusal(400, "the body must be a JSON object")
    fields = request.get("vllm_xargs")
    terms = read_terms(
        from_headers(headers) | (fields if isinstance(fields, dict) else {}), options
    )
    cap = request.get("max_completion_tokens") or request.get("max_tokens")
    cap = cap if isinstance(cap, int) and 0 < cap <= MAX_TOKENS else math.inf
    if (
        terms.hint is None
        and request.get("ignore_eos") is True
        and cap < math.inf
        and not request.get("stop")
    ):
        terms = terms._replace(hint=cap)
    characters, token_ids = _measure([request.get(key) for key in ("prompt", "messages", "tools")])
    return Ask(
        terms, prompts.tokens(characters, token_ids), cap, request.get("stream") is True
    ), characters


def _measure(pending: list[Any]) -> tuple[int, int]:
    """(characters of text, token ids) in nested prompts. Images and audio are not text."""
    characters = token_ids = 0
    while pending:
        part = pending.pop()
        if isinstance(part, str):
            characters += len(part)
        elif isinstance(part, list) and part and isinstance(part[0], int):
            token_ids += len(part)
        elif isinstance(part, list):
            pending += part
        elif isinstance(part, dict):
            pending += [v for k, v in part.items() if not k.endswith(("_url", "_audio", "_embeds"))]
    return characters, token_ids
