"""One request on its way through an engine."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

DEFAULT_CLASS = "default"


class Slo(NamedTuple):
    e2e_ms: float = math.inf
    ttft_ms: float = math.inf
    tpot_ms: float = math.inf

    def holds(self, ttft_ms: float, e2e_ms: float, tokens: float) -> bool:
        """TPOT is taken over the tokens after the first, as `vllm bench serve` takes it."""
        steady = tokens < 2 or (e2e_ms - ttft_ms) / (tokens - 1) <= self.tpot_ms
        return steady and ttft_ms <= self.ttft_ms and e2e_ms <= self.e2e_ms

    def lateness(self, ttft_ms: float, e2e_ms: float, tokens: float) -> dict[str, float]:
        """For each kind of SLO, the ms by which the token that it governs came too late."""
        tpot = e2e_ms - ttft_ms - self.tpot_ms * (tokens - 1) if tokens >= 2 else 0.0
        return {"e2e": e2e_ms - self.e2e_ms, "ttft": ttft_ms - self.ttft_ms, "tpot": tpot}


class Needs(NamedTuple):
    """The fields of `gpusa_kernels.engine.table.NEEDS`, which describes them."""

    extra_memory: float = 0
    loaded: bool = False
    least_chunk: float = 0
    encoder_tokens: int = 0
    item_tokens: int = 0
    item_after: int = 0


@dataclass(eq=False, slots=True)
class SeqState:
    """Times are milliseconds on the engine's clock. They are told apart by identity, so a
    decision about one request cannot touch a later request that reuses its id."""

    request: Any  # the engine's own object
    arrived_ms: float
    input_len: int
    slo: Slo = field(default_factory=Slo)
    task_class: str = DEFAULT_CLASS
    max_tokens: float = math.inf
    hint: float | None = None  # expected output length, in place of the class's
    priority: int = 0  # a lower number is a higher priority
    tenant: str = ""
    group: str | None = None  # the parts of one client's request share this, and count once
    # The part of its wait that only the client vouches for. It counts towards the SLOs but not
    # towards the bound on waiting, or a claim would be enough to evict other requests.
    claimed_ms: float = 0.0
    adapter: int = 0  # the id of its LoRA adapter
    blocks: bytes = b""  # eight for each block of its prompt; a shared prefix has the same ones

    # The engine keeps these current, and `Dispatcher.update` takes them in.
    prefilled: int = 0  # tokens computed or cached: of the prompt, and of the output once evicted
    shared_tokens: int = 0  # of those cached, how many another request holds in memory
    resident: bool = False  # it has a slot and its memory
    generated: float = 0  # with drafts in flight, as many as are expected
    first_token_ms: float | None = None
    reused: tuple[int, int] | None = None  # `prefilled` and `shared_tokens` as it was admitted

    row: int = -1  # in the dispatcher's table

    def times(self, now_ms: float) -> tuple[float, float]:
        """(TTFT, e2e), if it completes now."""
        first = now_ms if self.first_token_ms is None else self.first_token_ms
        return first - self.arrived_ms, now_ms - self.arrived_ms

    def outcome(self, now_ms: float) -> str:
        """If it completes now."""
        if self.slo == Slo():
            return "no_slo"
        return "met" if self.slo.holds(*self.times(now_ms), self.generated) else "missed"
