"""A made-up mix of chat and code requests, for demonstrations, tuning and tests."""

import numpy as np

from gpusa.checks import Array
from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.queue import Queue

# Log-normal (median, sigma) of input and output tokens: chat writes much, and code reads much.
_LENGTHS = {"chat": ((700, 0.7), (160, 0.8)), "code": ((900, 0.8), (14, 0.9))}


def lengths(kind: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """(input, output) lengths of `count` "chat" or "code" requests, each under 2,048 tokens."""
    inputs, outputs = (
        (rng.lognormal(np.log(median), sigma, count).astype(np.int64) + 1) % 2040 + 2
        for median, sigma in _LENGTHS[kind]
    )
    return inputs, outputs


def queue(
    count: int,
    max_batch: int,
    seed: int = 0,
    model: LatencyModel | None = None,
    overload: float = 1.0,
) -> Queue:
    """Half chat and half code, with deadlines spread over the time that the queue will take, or
    `overload` times shorter."""
    rng, model = np.random.default_rng(seed), model or LatencyModel.preset(DEFAULT_PRESET)
    chat = rng.random(count) < 0.5
    inputs, outputs = np.where(chat, lengths("chat", count, rng), lengths("code", count, rng))
    size = min(max_batch, max(count, 1))
    run = model.prefill_ms(size, inputs) + model.decode_ms(size, inputs, outputs)
    deadline = np.round(max(run.sum() / size, 1.0) * 12 ** rng.uniform(-0.9, 0.1, count)) / overload
    token = model.decode_ms(0.8 * size, 1000, 1)
    return Queue(
        inputs,
        outputs,
        slo_e2e_ms=np.where(chat, np.inf, deadline),
        slo_ttft_ms=np.where(chat, deadline, np.inf),
        slo_tpot_ms=np.where(chat, token * rng.choice([1.05, 2.0], count), np.inf),
    )


def backlog(count: int, seed: int = 0, due_ms: float = 250.0) -> Queue:
    """Questions on shared documents, in random order. Each has one of three deadlines, of which the
    last allows `due_ms` for every request of the queue."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(np.log(6000), 0.6, count // 8 + 1).clip(500, 30_000).astype(np.int64)
    document = (len(sizes) * rng.random(count) ** 2).astype(np.int64)
    return Queue(
        sizes[document] + rng.integers(20, 300, count),
        lengths("chat", count, rng)[1],
        slo_e2e_ms=count * due_ms * rng.choice([0.2, 0.5, 1.0], count),
        prefix=document,
        prefix_len=sizes[document],
    )
