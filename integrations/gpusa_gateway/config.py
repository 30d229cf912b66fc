"""How a gateway is set up."""

import math
import re
from dataclasses import dataclass, field

from gpusa import checks
from gpusa.client import base_url
from gpusa.online import Options, assignment

USUAL_SLOTS = 128


@dataclass(frozen=True)
class Backend:
    url: str
    slots: int | None = None  # if not known, at least USUAL_SLOTS
    token_budget: int = 2048
    kv_tokens: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "url", base_url(self.url))
        checks.whole("--max-num-seqs", USUAL_SLOTS if self.slots is None else self.slots, 1, 10**6)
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
    silence_seconds: float = 120.0
    keep_alive_seconds: float = 650.0  # Google's load balancers keep a connection longest: 600 s
    open_routes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        urls = [backend.url for backend in self.backends]
        checks.whole("the number of backends", len(urls), 1, assignment.MAX_INSTANCES)
        if len(set(urls)) < len(urls):
            raise ValueError("a --backend is given twice")
        checks.whole("--max-queue", self.max_queue, 1)
        checks.whole("--max-body-bytes", self.max_body_bytes, 1)
        checks.real("--health-seconds", self.health_seconds, 0.01, 3600)
        checks.real("--drain-seconds", self.drain_seconds, 0, 1e6)
        checks.real("--silence-seconds", self.silence_seconds, 0.01, 1e6)
        checks.real("--keep-alive-seconds", self.keep_alive_seconds, 1, 1e6)
        for path in self.open_routes:
            if not re.fullmatch(r"(/\w[\w.-]*)+", path, re.ASCII):
                raise ValueError(f"--open-route: {path!r} is not a path like /v1/load_lora_adapter")
