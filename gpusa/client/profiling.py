"""Fit a latency model to a server.

An engine prefills a large batch in several steps, during which its first requests decode and may
even end. So a batch's times are not one prefill and one size of decode step: the steps are counted
from the streamed tokens, and the model is fitted to the mean step of each phase.
"""

import asyncio
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpusa.checks import Array
from gpusa.client.endpoint import Endpoint, Timed
from gpusa.latency import LatencyModel

Point = tuple[int, int]  # batch size, input length
SLOW = 1.5  # times a decode step: a step that takes longer has a prefill in it


class _Steps(NamedTuple):
    """One batch, or arrays of many: up to its last first token, per step that gave first tokens;
    and from then on, per step."""

    prompts: Any
    prompt_len: Any
    riders: Any  # tokens decoded meanwhile
    rider_len: Any  # their mean context
    rider_steps: Any  # steps that decoded them
    plain_steps: Any  # those of these that gave no first token
    prefill_ms: Any
    decodes: Any
    decode_len: Any
    decode_ms: Any
    split: Any  # 1 if a prompt was seen to take several steps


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
    """The model, and its mean relative error on the held-out points with the count of failures
    and the lengths whose prompts took several steps, which the fit counts as one.

    `advance` is called once for each point.
    """
    errors: list[str] = []
    wanted = grid + held_out
    runs: list[list[_Steps]] = [[] for _ in wanted]
    await _batch(endpoint, *grid[len(grid) // 2], output_len, [])  # a first batch is slower
    # Round by round, so that a slow spell does not fall on every repeat of one point.
    for turn in range(repeats * len(wanted)):
        k = turn % len(wanted)
        if results := await _batch(endpoint, *wanted[k], output_len, errors):
            runs[k].append(_count_steps(results))
        if (turn + 1) % repeats == 0:
            advance()

    fitted, checked = _medians(runs[: len(grid)]), _medians(runs[len(grid) :])
    try:
        model = _fit(fitted)
        if not len(checked.prompts):
            raise ValueError("no held-out point was measured")
    except ValueError as error:
        first = (
            f"; {len(errors)} requests failed, the first with: {errors[0][:300]}" if errors else ""
        )
        raise ValueError(f"{error}{first}") from None
    prefill = model.prefill_ms(checked.prompts, checked.prompt_len) + _riding_ms(model, checked)
    decode = model.decode_ms(checked.decodes, checked.decode_len, 1)
    return model, {
        "prefill_error": float(np.abs(prefill / checked.prefill_ms - 1).mean()),
        "decode_error": float(np.abs(decode / checked.decode_ms - 1).mean()),
        "points": len(fitted.prompts),
        "held_out_points": len(checked.prompts),
        "failed": len(errors),
        "split_lengths": sorted(
            {length for (_, length), own in zip(wanted, runs, strict=True) if _mostly_split(own)}
        ),
    }


async def _batch(
    endpoint: Endpoint, size: int, length: int, output_len: int, errors: list[str]
) -> list[Timed]:
    """Empty if any request failed."""
    results = await asyncio.gather(*(endpoint.complete(length, output_len) for _ in range(size)))
    failed = [r.error or "too few tokens to time" for r in results if r.error or r.output_len < 2]
    errors += failed
    return [] if failed else results


def _token_times(result: Timed) -> Array:
    """When each token came. A server that falls behind sends several in one event, and those that
    the events do not account for are spread evenly."""
    events = np.array(result.events_ms)
    places = np.linspace(0, len(events) - 1, result.output_len)
    return np.interp(places, np.arange(len(events)), events)


def _count_steps(results: list[Timed]) -> _Steps:
    """A step gives each decoding request one token, so a token is 1 / decoding of a step."""
    times = [_token_times(result) for result in results]
    firsts, ends = (np.sort([own[k] for own in times]) for k in (0, -1))
    at = np.concatenate([own[1:] for own in times])
    context = np.concatenate([r.input_len + np.arange(1, r.output_len) for r in results])
    early = at <= firsts[-1]
    decoding = np.maximum(firsts.searchsorted(at) - ends.searchsorted(at), 1)

    by_time = at.argsort()
    passed = np.concatenate(([0], (1 / decoding[by_time]).cumsum()))
    bursts = np.unique(passed[at[by_time].searchsorted(firsts)].round())
    steps, rider_steps = len(bursts), (1 / decoding[early]).sum()
    chunks = len(results) + (np.diff(bursts) == 1).sum()  # a prompt is cut between two in a row
    # The last to start sees every step that follows.
    last = max(range(len(results)), key=lambda k: times[k][0])
    late, decode_steps = ~early & (at <= times[last][-1]), results[last].output_len - 1
    tokens = max(late.sum(), decode_steps)
    decode_ms = max(times[last][-1] - firsts[-1], 1e-6) / decode_steps
    return _Steps(
        chunks / steps,
        sum(result.input_len for result in results) / chunks,
        early.sum() / steps,
        context[early].sum() / max(early.sum(), 1),
        rider_steps / steps,
        max(rider_steps - steps + 1, 0) / steps,
        (firsts[-1] - min(result.sent_ms for result in results)) / steps,
        tokens / decode_steps,
        max(context[late].sum() / tokens - 1, 0),
        decode_ms,
        _split(min(results, key=lambda result: result.events_ms[0]), firsts, decode_ms),
    )


def _split(stream: Timed, firsts: Array, decode_ms: float) -> bool:
    """Whether this stream had a slow step before the last first token that ended with none."""
    events = np.array(stream.events_ms)
    ends, gaps = events[1:], np.diff(events)
    slow = gaps > SLOW * decode_ms * stream.output_len / len(events)
    silent = firsts.searchsorted(ends - gaps / 2) == firsts.searchsorted(ends + gaps / 2)
    return bool((slow & silent & (ends < firsts[-1])).any())


def _mostly_split(repeats: list[_Steps]) -> bool:
    """A stall can look the same, but seldom twice."""
    return 2 * sum(steps.split for steps in repeats) > len(repeats)


def _medians(runs: list[list[_Steps]]) -> _Steps:
    rows = [np.median(repeats, 0) for repeats in runs if repeats]
    return _Steps(*np.reshape(rows, (-1, len(_Steps._fields))).T)


def _riding_ms(model: LatencyModel, steps: _Steps) -> Array:
    """The part of `steps.prefill_ms` that went on decoding. A step pays only one fixed cost."""
    alpha, beta, gamma, delta = model.decode
    each = (alpha * steps.rider_len + beta) * steps.riders
    return each + gamma * steps.rider_len * steps.rider_steps + delta * steps.plain_steps


def _fit(steps: _Steps) -> LatencyModel:
    if len(steps.decodes) >= 4 and (steps.decodes > 1).sum() < 2:
        raise ValueError(
            "the server hardly ever decoded two requests together, so the cost of a batch is "
            "unknown; raise --output-len or --batch-sizes"
        )
    decoding = LatencyModel.fit(steps.decodes, steps.decode_len, 1, 0, steps.decode_ms)
    alone = np.maximum(steps.prefill_ms - _riding_ms(decoding, steps), 0)
    try:
        prefilling = LatencyModel.fit(steps.prompts, steps.prompt_len, 1, alone, 0)
    except ValueError:
        raise ValueError(
            "the server prefilled prompts together at fewer than two lengths, so the cost of a "
            "batch is unknown; use shorter --lengths, a larger token budget, or a server without "
            "gpusa's scheduler"
        ) from None
    return LatencyModel(prefilling.prefill, decoding.decode)
