"""The size of a prompt, with no tokenizer, and the marks by which its prefixes are known."""

import math
import statistics
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

from cachetools import LRUCache

FIELDS = "tools", "system", "instructions", "messages", "input", "prompt"  # as templates order them
MESSAGE_TOKENS = 4  # that a chat template adds to each
CHARACTERS_A_TOKEN = 4
LEAST_CHARACTERS = 400  # in a shorter prompt the template outweighs the text, so it teaches nothing
MARK_SHARE = 0.001
BILLING = "x-anthropic-billing-header"  # begins a line that changes each time, and that vLLM drops
REMEMBERED = 32  # requests of each kind, whose median is the estimate

# Tokens for a unit of each kind until a backend has said otherwise, and the characters of inline
# data that make a unit (about two seconds of audio, or a page). An image is one whatever its size.
_TOKENS = {"text": 1 / CHARACTERS_A_TOKEN, "image": 1000, "video": 4000, "audio": 50, "file": 1000}
_UNIT_CHARACTERS = {"audio": 100_000, "file": 50_000}
_NOT_TEXT = frozenset({"role", "type", "id", "status", "cache_control", "signature"})


@dataclass
class Prompt:
    units: Counter[str] = field(default_factory=Counter)  # by kind; of text, characters
    token_ids: int = 0
    messages: int = 0
    count: int = 1  # prompts in a batch
    # (a hash of all up to there, the characters since the last mark), for the prefix cache
    marks: list[tuple[int, int]] = field(default_factory=list)
    _length: int = 0  # characters so far
    _marked: int = 0  # and up to the last mark

    def note(self, mark: int, characters: int) -> None:
        """Further on in a prompt, marks are further apart, which bounds their number."""
        self._length += characters
        if (since := self._length - self._marked) >= self._length * MARK_SHARE:
            self.marks.append((mark, since))
            self._marked = self._length

    @property
    def exact(self) -> bool:
        return self.count == 1 and not (self.units or self.messages)


def measure(request: dict[str, Any], most_parts: float = math.inf) -> Prompt | None:
    """None if it has more parts than that. A list of token ids is one."""
    prompt, parts = Prompt(), request.get("prompt", request.get("messages"))
    if isinstance(parts, list) and parts and isinstance(parts[0], str | list):
        prompt.count = len(parts)
    mark = hash((str(request.get("model")), str(request.get("cache_salt"))))
    pending = [request.get(name) for name in reversed(FIELDS)]
    while pending:
        part, most_parts = pending.pop(), most_parts - 1
        if len(pending) > most_parts:
            return None
        if isinstance(part, dict) and _is_billing(part):
            continue
        if isinstance(part, str):
            prompt.units["text"] += len(part)
            mark = _add_marks(prompt, mark, part, 1)
        elif isinstance(part, list) and part and isinstance(part[0], int):
            prompt.token_ids += len(part)
            ids = tuple(part) if set(map(type, part)) == {int} else ()
            mark = _add_marks(prompt, mark, ids, CHARACTERS_A_TOKEN)
        elif isinstance(part, list):
            pending += reversed(part)
        elif isinstance(part, dict) and (kind := _media(part)):
            data = str(part)
            prompt.units[kind] += max(len(data) // _UNIT_CHARACTERS.get(kind, len(data)), 1)
            prompt.note(mark := hash((mark, data)), 1000)
        elif isinstance(part, dict):
            prompt.messages += "role" in part
            pending += [part[key] for key in sorted(part.keys() - _NOT_TEXT, reverse=True)]
    return prompt


def _is_billing(part: dict[str, Any]) -> bool:
    text = part.get("content") if part.get("role") == "system" else part.get("text")
    return isinstance(text, str) and text.startswith(BILLING)


def _media(part: dict[str, Any]) -> str | None:
    """In OpenAI's, Anthropic's and vLLM's spellings. A tool's schema has other types."""
    name = part.get("type") or next((key for key in part if key.endswith("_url")), "")
    if not isinstance(name, str) or "description" in part:
        return None
    if name == "document":
        source = part.get("source")
        return None if isinstance(source, dict) and source.get("type") == "text" else "file"
    kind = name.removeprefix("input_").removesuffix("_url").removesuffix("_embeds")
    return kind if kind in _TOKENS and kind != "text" else None


def _add_marks(prompt: Prompt, mark: int, items: str | tuple[int, ...], each: int) -> int:
    """Cuts depend only on the offset, so a text that has grown keeps its earlier marks."""
    at = 0
    while at < len(items):
        piece = items[at : at + min(max(at * each // 8, 64), 2048) // each]
        prompt.note(mark := hash((mark, piece)), len(piece) * each)
        at += len(piece)
    return mark


class Estimator:
    """Tokens for each kind of content and each model, learned from the usage that is reported."""

    def __init__(self) -> None:
        self._seen: LRUCache[tuple[str | None, str], deque[float]] = LRUCache(1024)

    def tokens(self, model: str | None, prompt: Prompt) -> int:
        return max(round(self._tokens(model, prompt)), 1)

    def observe(self, model: str | None, prompt: Prompt, tokens: int) -> None:
        """Text is learned from text alone, and a kind of media from what is then left over."""
        kind, *others = prompt.units.keys() - {"text"} or ["text"]
        if others or prompt.units[kind] < (LEAST_CHARACTERS if kind == "text" else 1):
            return
        each = (tokens - self._tokens(model, prompt, without=kind)) / prompt.units[kind]
        seen = self._seen.setdefault((model, kind), deque([_TOKENS[kind]] * 2, REMEMBERED))
        seen.append(max(each, 0.0))

    def _tokens(self, model: str | None, prompt: Prompt, without: str = "") -> float:
        content = sum(
            units * statistics.median(self._seen.get((model, kind), [_TOKENS[kind]]))
            for kind, units in prompt.units.items()
            if kind != without
        )
        return prompt.token_ids + MESSAGE_TOKENS * prompt.messages + content
