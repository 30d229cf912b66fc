"""What the gateway needs to know of a request, and the errors that it answers with."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from starlette.responses import JSONResponse

from gpusa.latency import LatencyModel
from gpusa.online import MAX_TOKENS, WAITED_HEADER, Options, Terms, from_headers, merged, read_terms
from gpusa_gateway import routes
from gpusa_gateway.prompts import Estimator, Prompt, measure
from gpusa_gateway.routes import Kind

MOST_SEQUENCES = 256  # of one request that are counted
USUAL_OUTPUT = 512  # tokens that a request with no limit should have room for
# So that reading a body cannot stall the streams: all its values, and those that are no integers.
MOST_VALUES, MOST_PARTS = 1_200_000, 100_000
_TYPES = {400: "invalid_request_error", 413: "invalid_request_error", 429: "rate_limit_error"}
_FORM_MODEL = re.compile(rb'name="model"\r\n(?:[^\r\n]{1,256}\r\n){0,8}\r\n([^\r\n]{1,256})\r\n')
# These describe one connection or one encoding of the body, so each side sets its own.
HOP_HEADERS = frozenset(
    {
        *("accept-encoding", "connection", "content-length", "date", "expect", "host"),
        *("keep-alive", "proxy-authenticate", "proxy-authorization", "server", "te", "trailer"),
        *("transfer-encoding", "upgrade"),
    }
)


def forwarded(headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    kept = [(name, as_sent(value)) for name, value in headers if name.lower() not in HOP_HEADERS]
    return [*kept, ("Accept-Encoding", "identity")]


def as_sent(text: str) -> str:
    """Starlette reads bytes as Latin-1, and aiohttp can only write UTF-8."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


class Refusal(Exception):
    """An error for the client, in a form that OpenAI's and Anthropic's clients both read."""

    def __init__(self, status: int, message: str, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status, self._retry_after = status, retry_after
        error = {"message": message, "type": _TYPES.get(status, "server_error"), "code": status}
        self._body = {"type": "error", "error": error}

    def response(self) -> JSONResponse:
        headers = {"Retry-After": str(self._retry_after)} if self._retry_after else None
        return JSONResponse(self._body, self.status, headers)

    def event(self, named: bool) -> bytes:
        return b"event: error\n" * named + f"data: {json.dumps(self._body)}\n\n".encode()


class Ask(NamedTuple):
    """A generation request without its content. This is all that a queue ever sees of it."""

    terms: Terms
    input_len: int
    max_tokens: float
    streams: bool
    priority: int = 0
    sequences: int = 1  # prompts times choices
    cached: int = 0  # tokens of the prompt that the backend is thought to have
    waited_ms: float = 0.0
    hooked: bool = False  # the backend plans for itself
    latency: LatencyModel | None = None  # that it has then learned of itself
    pooled: LatencyModel | None = None  # of the backends that are like it, to compare them by

    @property
    def uncached(self) -> int:
        return self.input_len - self.cached


@dataclass
class Call:
    """A client's request."""

    kind: Kind
    method: str
    path: str
    query: str
    headers: Mapping[str, str]
    body: bytes
    document: dict[str, Any] = field(default_factory=dict)
    model: str | None = None
    stored: str | None = None  # the id of a stored response that it needs
    session: int | None = None  # a hash of its session_id
    context: float = 0  # tokens that each of its prompts is thought to need, with the output
    prompt: Prompt = field(default_factory=Prompt)
    ask: Ask | None = None

    def read(self, options: Options, estimator: Estimator) -> "Call":
        """Fill in the rest from the body. Judging its fields is left to the backend."""
        try:
            self.document = _object(self.body)
        except Refusal:
            if self.kind is Kind.GENERATION:
                raise
            if form := _FORM_MODEL.search(self.body):
                self.model = form[1].decode(errors="replace")
        self.model = _typed(self.document.get("model"), str) or self.model
        self.stored = _typed(self.document.get("previous_response_id"), str)
        if stored := routes.STORED.fullmatch(self.path):
            self.stored = stored[1]
        if self.kind is Kind.GENERATION:
            self.prompt = measure(self.document, MOST_PARTS) or _too_many()
            self.ask = ask = self._ask(options, estimator.tokens(self.model, self.prompt))
            output = ask.max_tokens if ask.max_tokens < math.inf else USUAL_OUTPUT
            self.context = ask.input_len / self.prompt.count + output
            # In vLLM's order.
            ids = self.document.get("session_id"), self.headers.get("x-session-id")
            name = next(filter(None, (*ids, self._fields().get("session_id"))), None)
            self.session = hash((self.model, name)) if isinstance(name, str) else None
        return self

    def for_hook(self, waited_ms: float) -> tuple[bytes, list[tuple[str, str]]]:
        """The body and headers, with the time waited. The SLO headers' values go in the body too,
        so that the backend needs no middleware on the routes that take `vllm_xargs`."""
        headers = [pair for pair in forwarded(self.headers.items()) if pair[0] != WAITED_HEADER]
        headers.append((WAITED_HEADER, f"{waited_ms:.1f}"))
        if not isinstance(self.document.get("vllm_xargs") or {}, dict):
            return self.body, headers
        fields = self._fields() | {"waited_ms": round(waited_ms, 1)}
        return json.dumps(self.document | {"vllm_xargs": fields}).encode(), headers

    def _fields(self) -> dict[str, Any]:
        own = _typed(self.document.get("vllm_xargs"), dict) or {}
        return merged(from_headers(self.headers), own)

    def _ask(self, options: Options, input_len: int) -> Ask:
        request, terms = self.document, read_terms(self._fields(), options)
        names = "max_completion_tokens", "max_output_tokens", "max_tokens"
        cap = next(filter(None, (_typed(request.get(name), int) for name in names)), 0)
        cap = cap if 0 < cap <= MAX_TOKENS else math.inf
        forced = request.get("ignore_eos") is True and cap < math.inf and not request.get("stop")
        if forced and terms.hint is None:
            terms = terms._replace(hint=cap)
        choices = max(_typed(request.get("n"), int) or 1, 1)
        return Ask(
            terms,
            min(input_len, MAX_TOKENS),
            cap,
            request.get("stream") is True,
            self._priority(),
            min(self.prompt.count * choices, MOST_SEQUENCES),
        )

    def _priority(self) -> int:
        """As in vLLM, a header that holds a number wins over the body."""
        try:
            return int(self.headers.get("x-vllm-priority", ""))
        except ValueError:
            return _typed(self.document.get("priority"), int) or 0


def _too_many() -> NoReturn:
    limits = f"{MOST_PARTS:,} strings, arrays, objects and fractions, or {MOST_VALUES:,} values"
    raise Refusal(413, f"the body is over the limit of {limits}")


def _object(body: bytes) -> dict[str, Any]:
    if len(body) > 2 * MOST_PARTS:
        unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
        if (strings := unescaped.count(b'"') // 2) > MOST_PARTS:
            _too_many()
        between = b"".join(unescaped.split(b'"')[::2])
        parts = strings + sum(map(between.count, b"[{.eE"))  # the last three are of floats
        if parts > MOST_PARTS or between.count(b",") > MOST_VALUES:
            _too_many()
    try:
        request = json.loads(body)
    except (RecursionError, ValueError):
        raise Refusal(400, "the body is not valid JSON") from None
    if not isinstance(request, dict):
        raise Refusal(400, "the body must be a JSON object")
    return request


def _typed(value: Any, kind: type) -> Any:
    return value if type(value) is kind else None
