"""Fit a latency model to a server."""

import asyncio
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpusa.client.endpoint import Endpoint
from gpusa.latency import LatencyModel

Point = tuple[int, int]  # batch size, input length


def points(sizes: Sequence[int], lengths: Sequence[int]) -> tuple[list[Point], list[Point]]:
    """The grid to fit on, and the points between its lines that are held out."""
    axes = [sorted(set(values)) for values in (sizes, lengths)]
    if min(map(len, axes)) < 2:
        raise ValueError("the grid needs at least two batch sizes and two lengths")
    between = [[round(math.sqrt(a * b)) for a, b in itertools.pairwise(axis)] for axis in axes]
    return list(itertools.product(*axes)), list(itertools.product(*between))  # type: ignore[arg-type]


async def profile(
    endpoint: Endpoint,
    grid: list[Point],
    held_out: list[Point],
    output_len: int,
    repeats: int,
    advance: Callable[[], object] = lambda: None,
) -> tuple[LatencyModel, dict[str, Any]]:
    """The model, and its mean relative error on the held-out points with the count of failures."""
    errors: list[str] = []

    async def measure(wanted: list[Point]) -> list[Any]:
        rows = []
        for size, length in wanted:
            runs = [
                await _batch(endpoint, size, length, output_len, errors) for _ in range(repeats)
            ]
            if good := [run for run in runs if run]:
                rows.append(np.median(good, 0))
            advance()
        return rows

    await _batch(endpoint, *grid[len(grid) // 2], output_len, [])  # a first batch is slower
    fitted, checked = await measure(grid), await measure(held_out)
    try:
        model = LatencyModel.fit(*np.array(fitted).reshape(-1, 5).T)
        if not checked:
            raise ValueError("no held-out point was measured")
    except ValueError as error:
        first = (
            f"; {len(errors)} requests failed, the first with: {errors[0][:300]}" if errors else ""
        )
        raise ValueError(f"{error}{first}") from None
    size, inputs, outputs, prefill, decode = np.array(checked).T
    return model, {
        "prefill_error": float(np.abs(model.prefill_ms(size, inputs) / prefill - 1).mean()),
        "decode_error": float(np.abs(model.decode_ms(size, inputs, outputs) / decode - 1).mean()),
        "points": len(fitted),
        "held_out_points": len(checked),
        "failed": len(errors),
    }


async def _batch(
    endpoint: Endpoint, size: int, length: int, output_len: int, errors: list[str]
) -> tuple[float, ...] | None:
    """One row for `LatencyModel.fit`, timed on the last request to start: from its first token on,
    the whole batch is decoding."""
    results = await asyncio.gather(*(endpoint.complete(length, output_len) for _ in range(size)))
    failed = [r.error or "too few tokens to time" for r in results if r.error or r.output_len < 2]
    errors += failed
    if failed:
        return None
    last = max(results, key=lambda result: result.sent_ms + result.ttft_ms)
    prefill = last.sent_ms + last.ttft_ms - min(result.sent_ms for result in results)
    return size, last.input_len, last.output_len - 1, prefill, last.e2e_ms - last.ttft_ms
