"""Reading an OpenAI-style event stream, as vLLM and LMDeploy send it."""

from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json  # faster than `json`, and a gateway reads every token

MAX_EVENT_BYTES = 16 << 20


@dataclass
class Stream:
    """Feed it the bytes as they come. Whatever it cannot read, it passes over."""

    chunks: int = 0  # events that carried output; as a rule, one token each
    prompt_tokens: int | None = None  # these two as the server counts them, if it says
    completion_tokens: int | None = None
    finished: bool = False
    error: str | None = None
    rest: bytes = b""  # the start of an event that has yet to end

    @property
    def tokens(self) -> int:
        return self.completion_tokens or self.chunks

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
        except (AttributeError, OverflowError, RecursionError, TypeError, ValueError):
            return

    def _take(self, event: Any) -> None:
        if error := event.get("error") or (event.get("object") == "error" and event):
            self.error = str(error.get("message", error) if isinstance(error, dict) else error)
        for choice in event.get("choices") or ():
            # A chat stream opens with an event that holds only the role.
            delta = choice.get("delta") or {}
            self.chunks += "text" in choice or any(v for k, v in delta.items() if k != "role")
            reason = choice.get("finish_reason")
            self.finished |= reason is not None
            if reason in ("error", "abort"):
                self.error = f"the server ended the request with {reason!r}"
        if usage := event.get("usage"):
            self.prompt_tokens = int(usage.get("prompt_tokens") or 0) or None
            self.completion_tokens = int(usage.get("completion_tokens") or 0) or None
