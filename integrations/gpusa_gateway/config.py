"""How a gateway is set up."""

import math
from dataclasses import dataclass, field

from gpusa import checks
from gpusa.client.endpoint import base_url
from gpusa.online import Options, assignment


@dataclass(frozen=True)
class Backend:
    url: str
    slots: int = 128
    token_budget: int = 2048
    kv_tokens: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "url", base_url(self.url))
        checks.whole("--max-num-seqs", self.slots, 1, 10**6)
        checks.whole("--max-num-batched-tokens", self.token_budget, 1)
        checks.real("--kv-tokens", self.kv_tokens, 1)


@dataclass(frozen=True)
class Config:
    backends: tuple[Backend, ...]
    options: Options = field(default_factory=Options)
    assign: str = "work"
    max_queue: int = 4096
    max_body_bytes: int = 8 << 20
    health_seconds: float = 1.0
    drain_seconds: float = 300.0

    def __post_init__(self) -> None:
        urls = [backend.url for backend in self.backends]
        checks.whole("the number of backends", len(urls), 1, assignment.MAX_INSTANCES)
        if len(set(urls)) < len(urls):
            raise ValueError("a --backend is given twice")
        checks.whole("--max-queue", self.max_queue, 1)
        checks.whole("--max-body-bytes", self.max_body_bytes, 1)
        checks.real("--health-seconds", self.health_seconds, 0.01, 3600)
        checks.real("--drain-seconds", self.drain_seconds, 0, 1e6)
