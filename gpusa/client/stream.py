"""Reading a server's event stream: OpenAI's completions, chat and responses, or Anthropic's."""

import itertools
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic_core import from_json  # faster than `json`

MAX_EVENT_BYTES = 16 << 20
TAIL = 6  # events at a stream's end that may hold its finish, its usage or an error
_ENDS = "response.completed", "response.incomplete", "message_stop"
_ANTHROPIC_CACHE = "cache_read_input_tokens", "cache_creation_input_tokens"
_CLIENTS_FAULT = "invalid_request_error", "BadRequestError"


class Usage(NamedTuple):
    chunks: int
    completion_tokens: int | None
    prompt_tokens: int | None = None
    cached_tokens: int = 0


@dataclass
class Stream:
    """Feed it the bytes as they come. Whatever it cannot read, it passes over."""

    chunks: int = 0  # events that carried output; as a rule, one token each
    prompt_tokens: int | None = None  # these two as the server counts them, if it says
    completion_tokens: int | None = None
    cached_tokens: int = 0  # of the prompt's
    finished: bool = False
    error: str | None = None
    error_status: int | None = None  # the HTTP status that the error stands for
    response_id: str | None = None  # under which the server may have stored the response
    rest: bytes = b""  # the start of an event that has yet to end
    _skimmed: deque[bytes] = field(default_factory=lambda: deque(maxlen=TAIL))

    @property
    def tokens(self) -> int:
        return self.completion_tokens or self.chunks

    def usage(self) -> Usage:
        return Usage(self.chunks, self.completion_tokens, self.prompt_tokens, self.cached_tokens)

    def skim(self, data: bytes) -> bytes:
        """As `feed`, but after the first token, events are only counted until `close`."""
        if self.rest or not (self.chunks and data.endswith(b"\n\n")):
            return self.feed(data)
        if count := _events(data):
            self.chunks += count
            self._skimmed.append(data)
        return data

    def close(self) -> None:
        """Read the last of what was skimmed."""
        last = filter(_events, reversed(b"".join(self._skimmed).split(b"\n\n")))
        tail = b"".join(event + b"\n\n" for event in list(itertools.islice(last, TAIL))[::-1])
        rest, self.rest = self.rest, b""
        self._skimmed.clear()
        self.chunks -= _events(tail)
        self.feed(tail + rest + b"\n\n")
        self.rest = rest

    def feed(self, data: bytes) -> bytes:
        """Returns the bytes of the events that are now whole."""
        data = self.rest + data
        ends = [at + len(gap) for gap in (b"\n\n", b"\r\n\r\n") if (at := data.rfind(gap)) >= 0]
        cut = max(ends, default=0) if len(data) < MAX_EVENT_BYTES else len(data)
        whole, self.rest = data[:cut], data[cut:]
        for line in whole.splitlines():
            if line.startswith(b"data:"):
                self.read(line[5:].strip())
        return whole

    def read(self, payload: bytes) -> None:
        """Take in one event, or a whole response that was not streamed."""
        if payload == b"[DONE]":
            self.finished = True
            return
        try:
            self._take(from_json(payload))
        except (ArithmeticError, AttributeError, KeyError, RecursionError, TypeError, ValueError):
            return

    def _take(self, event: Any) -> None:
        kind, inner = event.get("type") or "", event.get("response") or event.get("message")
        whole = inner if isinstance(inner, dict) else event
        if error := whole.get("error") or ("error" in (kind, event.get("object")) and event):
            details = error if isinstance(error, dict) else {"message": error}
            code, own = details.get("code"), details.get("type") in _CLIENTS_FAULT
            self.error = str(details.get("message", error))
            self.error_status = code if isinstance(code, int) else 400 if own else 500
        self.chunks += kind.endswith(".delta") or kind == "content_block_delta"
        self.finished |= kind in _ENDS
        for choice in event.get("choices") or ():
            # A chat stream opens with an event that holds only the role.
            delta = choice.get("delta") or {}
            self.chunks += "text" in choice or any(v for k, v in delta.items() if k != "role")
            reason = choice.get("finish_reason")
            self.finished |= reason is not None
            if reason in ("error", "abort"):
                self.error, self.error_status = f"the server ended the request with {reason!r}", 500
        if whole.get("object") == "response":
            self.response_id = str(whole["id"])
        if usage := whole.get("usage"):
            output = usage.get("completion_tokens") or usage.get("output_tokens")
            details = usage.get("prompt_tokens_details") or usage.get("input_tokens_details") or {}
            # Anthropic's input_tokens leaves out what was read from the cache or written to it.
            read, written = (int(usage.get(name) or 0) for name in _ANTHROPIC_CACHE)
            prompt = (
                usage.get("prompt_tokens") or int(usage.get("input_tokens") or 0) + read + written
            )
            self.prompt_tokens = max(int(prompt), self.prompt_tokens or 0) or None
            self.cached_tokens = max(
                read, int(details.get("cached_tokens") or 0), self.cached_tokens
            )
            self.completion_tokens = int(output or 0) or None


def _events(data: bytes) -> int:
    """Of whole events, those that are neither a comment nor one of Anthropic's pings."""
    return data.startswith(b"data:") + data.count(b"\ndata:") - data.count(b"ping\ndata:")
