"""The limits of an engine that batches continuously."""

from dataclasses import dataclass

from gpusa import checks


@dataclass(frozen=True)
class Engine:
    """The first two are vLLM's flags of those names. `kv_tokens` is the size of the KV cache that
    vLLM logs as it starts, and by default that of the model's preset."""

    max_num_seqs: int = 128
    max_num_batched_tokens: int = 2048
    kv_tokens: float | None = None

    def __post_init__(self) -> None:
        checks.whole("max_num_seqs", self.max_num_seqs, 1, 10**6)
        checks.whole("max_num_batched_tokens", self.max_num_batched_tokens, self.max_num_seqs)
        if self.kv_tokens is not None:
            checks.real("kv_tokens", self.kv_tokens, 1)
