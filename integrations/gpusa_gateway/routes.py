"""Which of an engine's routes the gateway serves. All others are closed."""

import enum
import re
from collections.abc import Collection


class Kind(enum.Enum):
    GENERATION = enum.auto()  # planned
    INFERENCE = enum.auto()  # passed on; like generation, it shows whether the engine works
    LOOKUP = enum.auto()  # passed on; the engine's front end answers it alone
    OPENED = enum.auto()  # by the operator; goes to every backend


_POSTED = {
    Kind.GENERATION: (
        *("/v1/completions", "/v1/chat/completions", "/v1/chat/completions/batch"),
        *("/v1/responses", "/v1/messages"),
    ),
    Kind.INFERENCE: (
        *("/v1/embeddings", "/v2/embed", "/pooling", "/classify", "/score", "/v1/score"),
        *("/rerank", "/v1/rerank", "/v2/rerank", "/v1/audio/transcriptions"),
        *("/v1/audio/translations", "/invocations", "/generate", "/inference/v1/generate"),
    ),
    Kind.LOOKUP: ("/tokenize", "/detokenize", "/v1/messages/count_tokens", "/v1/encode"),
}
_KINDS = {path: kind for kind, paths in _POSTED.items() for path in paths}
STORED = re.compile(r"/v1/responses/(\w[\w-]*)(?:/cancel|/input_items)?", re.ASCII)


def kind_of(method: str, path: str, opened: Collection[str]) -> Kind | None:
    """None if the route is not a backend's to answer."""
    if STORED.fullmatch(path) or path == "/version":
        return Kind.LOOKUP
    if method == "OPTIONS" and (path in _KINDS or path in opened or path == "/v1/models"):
        return Kind.LOOKUP
    if path in _KINDS:
        return _KINDS[path] if method == "POST" else Kind.LOOKUP  # which the backend refuses
    return Kind.OPENED if path in opened else None
