"""What each backend is likely to have in its prefix cache."""

from collections.abc import Sequence

from cachetools import LRUCache

from gpusa_gateway.prompts import CHARACTERS_A_TOKEN, Prompt

MOST_TOKENS = 1_000_000  # remembered of a backend whose cache's size is not given, or larger
LEAST_MARK = 64  # characters that a mark counts as, which bounds their number
SHARED_BY = 2  # a prefix that more prompts than this have left at one point is not a conversation


class Prefixes:
    """The prompts that one backend was last sent, as far as its KV cache could hold them."""

    def __init__(self, kv_tokens: float) -> None:
        size = max(CHARACTERS_A_TOKEN * min(kv_tokens, MOST_TOKENS), 4096)
        self._marks: LRUCache[int, int] = LRUCache(size, lambda length: max(length, LEAST_MARK))

    def depth(self, prompt: Prompt) -> int:
        """How many of its first marks are here."""
        misses = (k for k, (mark, _) in enumerate(prompt.marks) if mark not in self._marks)
        return next(misses, len(prompt.marks))

    def add(self, prompt: Prompt) -> None:
        self._marks.update(reversed(prompt.marks))  # as in vLLM, a prompt's end is forgotten first

    def clear(self) -> None:
        self._marks.clear()


def cached_share(prompt: Prompt, depth: int) -> float:
    lengths = [length for _, length in prompt.marks]
    return sum(lengths[:depth]) / max(sum(lengths), 1)


class Conversations:
    """Tells a later turn from a prompt that only shares a system prompt or a document.

    Each turn leaves what is cached at a new point, and the others all at the same one. If those
    went where their prefix is, one backend would get them all.
    """

    def __init__(self) -> None:
        self._departures: LRUCache[int, int] = LRUCache(16_384)

    def homes(self, prompt: Prompt, depths: Sequence[int]) -> list[int]:
        """The places in `depths` of the backends that have its earlier turns."""
        if not (deepest := max(depths)):
            return []
        mark = prompt.marks[deepest - 1][0]
        self._departures[mark] = count = self._departures.get(mark, 0) + 1
        return [k for k, depth in enumerate(depths) if depth == deepest and count <= SHARED_BY]
