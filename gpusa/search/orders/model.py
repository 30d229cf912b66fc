"""From a backlog to the one-machine model that the kernels search."""

import numpy as np
import torch
from gpusa_kernels.parameters import PARAMETERS
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence import reference
from gpusa_kernels.sequence.problem import FOREVER, TINY, Problem
from gpusa_kernels.sequence.prompts import hot_depths

from gpusa.checks import Array
from gpusa.search.orders.backlog import Backlog, Played

# A prefix stays cached in any order if so many of the running requests have it. It is then taken
# as free, unless its one prefill is over this share of the work of the requests that have it.
HOT_HOLDERS, HOT_SHARE = 3.0, 0.05
KNOTS = 48  # of the curves that are read off a play


def uncalibrated(backlog: Backlog) -> Problem:
    """The work of each job, with no deadlines yet."""
    cached = np.maximum(_hot_tokens(backlog), backlog.cached)
    closest = np.maximum(np.maximum(backlog.common, np.roll(backlog.common, -1)), cached)
    jobs = np.empty((backlog.size, col.JOB_COLUMNS))
    most, least = (backlog.work_ms(own, PARAMETERS.decode_weight) for own in (cached, closest))
    jobs[:, col.WORK], jobs[:, col.CACHED] = most, backlog.prefill_ms(cached)
    saved = (most - least).clip(0, 0.999 * most)
    jobs[:, col.SAVING] = saved / (backlog.prefill_ms(closest) - jobs[:, col.CACHED]).clip(TINY)
    jobs[:, col.DUE], jobs[:, col.STEEPNESS] = FOREVER, 1.0

    spans = [backlog.prefill_ms(backlog.common)]
    for level in range((backlog.size - 1).bit_length() - 1):
        spans.append(np.minimum(spans[-1], np.roll(spans[-1], -(1 << level))))
    levels = np.log2(np.arange(backlog.size).clip(1)).astype(np.int32)
    return Problem(
        torch.from_numpy(jobs), torch.from_numpy(np.array(spans)), torch.from_numpy(levels)
    )


def _hot_tokens(backlog: Backlog) -> Array:
    """[N]: the longest prefix of each prompt that is hot."""
    engine, context = backlog.engine, (backlog.inputs + backlog.outputs / 2).mean()
    running = min(engine.slots, engine.kv_tokens / context, backlog.size)
    closest = np.maximum(backlog.common, np.roll(backlog.common, -1))
    least_work = backlog.prefill_ms(backlog.tree["depth"]) / HOT_SHARE
    least = HOT_HOLDERS * backlog.size / running
    return hot_depths(backlog.tree, backlog.work_ms(closest), least, least_work)


def ends(problem: Problem, plan: Array) -> Array:
    """[N] by position: when each job's work ends."""
    return reference.timeline(problem, torch.from_numpy(plan).long()[None])[1][0].numpy()


def calibrated(problem: Problem, backlog: Backlog, plan: Array) -> Problem:
    """With the deadlines in the model's time, as read off a play of `plan`.

    A request ends as many steps after its first token as it has tokens left. So the play's count of
    steps by time gives the latest step for its first token, and the work done by then is its due.
    """
    played, queue = Played(*(c[0] for c in backlog.play(plan[None]))), backlog.queue
    work = ends(problem, plan)
    firsts = np.sort(played.first_token_step), np.sort(played.first_token_ms), work
    first_steps, first_ms, work_done = (_knots(values) for values in firsts)
    steps, times = (
        np.sort(np.r_[early, _knots(np.sort(late))])
        for early, late in ((first_steps, played.ended_step), (first_ms, played.ended_ms))
    )
    last_step = _line(queue.slo_e2e_ms - queue.waited_ms, times, steps)
    by_ttft = _line(queue.slo_ttft_ms - queue.waited_ms, first_ms, work_done)
    decoding = (backlog.outputs - 1) / backlog.engine.tokens_per_step
    safe, late = (
        np.minimum(by_ttft, _line(last_step - scale * decoding, first_steps, work_done))
        for scale in (1 + PARAMETERS.length_error, 1 - PARAMETERS.length_error)
    )
    # The order does little for a TPOT, so one that the engine's pace breaks counts as lost.
    first_step = _line(safe.clip(0, work[-1]), work_done, first_steps)
    pace_ms = _line(first_step + decoding, steps, times) - _line(first_step, steps, times)
    pace_ms = np.minimum(pace_ms, played.ended_ms - played.first_token_ms)
    lost = pace_ms / (backlog.outputs - 1).clip(1) > queue.slo_tpot_ms

    jobs = problem.jobs.numpy().copy()
    jobs[:, col.DUE] = np.where(lost, -FOREVER, (safe + late) / 2)
    margin = 2 * PARAMETERS.time_error * np.minimum(np.abs(late), work[-1]) + 1e-3
    jobs[:, col.STEEPNESS] = 1 / (np.minimum(late - safe, 2 * work[-1]) + margin)
    beside = played.ended_ms.sum() + queue.waited_ms.sum() - work.sum()
    return problem._replace(jobs=torch.from_numpy(jobs), base_total=max(float(beside), 0.0))


def hedged_scores(backlog: Backlog, played: Played) -> Array:
    """As `Backlog.scores`, with each request met by degrees as in the model."""
    queue, first, end = backlog.queue, played.first_token_ms, played.ended_ms
    by_end = (queue.slo_e2e_ms - queue.waited_ms - end) / (
        PARAMETERS.time_error * end + PARAMETERS.length_error * (end - first) + TINY
    )
    by_first = (queue.slo_ttft_ms - queue.waited_ms - first) / (
        PARAMETERS.time_error * first + TINY
    )
    steady = (end - first) / (backlog.outputs - 1).clip(1) <= queue.slo_tpot_ms
    met = steady * (1 + np.minimum(by_end, by_first).clip(-1, 1)) / 2
    return np.stack((met.sum(-1), end.sum(-1) + queue.waited_ms.sum()), -1)


def _knots(rising: Array) -> Array:
    """From 0, and smoothed, since the noise of one order says nothing of another."""
    bounds = np.unique(np.linspace(0, len(rising), KNOTS, endpoint=False).astype(np.int64))
    means = np.add.reduceat(rising, bounds) / np.diff(bounds, append=len(rising))
    return np.r_[0, means, rising[-1]]


def _line(x: Array, xs: Array, ys: Array) -> Array:
    """Through the points, and on at their mean slope."""
    x = x.clip(-1e20, 1e20)
    return np.interp(x, xs, ys) + (x - x.clip(0, xs[-1])) * (ys[-1] / max(xs[-1], TINY))
