"""Samples of what may come: how long the present requests will run, and what will arrive."""

import numpy as np
import torch
from gpusa_kernels import engine as col
from gpusa_kernels.cpu.online import books
from gpusa_kernels.engine import Futures

from gpusa.checks import Array
from gpusa.online.parameters import step_ms
from gpusa.online.snapshot import Snapshot

# A sample has enough arrivals to fill this many lone decode steps, within these bounds.
HORIZON_STEPS, LEAST_ARRIVALS, MOST_ARRIVALS = 1500, 128, 384
WINDOW = 12  # arrivals over which the present rate is taken
LIKENESS = 0.5  # a past moment is like the present if its rate is within about this log ratio


def sample(snapshot: Snapshot, present: Array, coming: Array, rng: np.random.Generator) -> Futures:
    """A future of the `present` requests for each sample of those `coming`."""
    count = len(coming)
    requests = np.concatenate((np.broadcast_to(present, (count, *present.shape)), coming), 1)
    # Between them, the samples of a request cover its distribution evenly.
    levels = (rng.random(requests.shape[1]) + np.arange(count)[:, None] / count) % 1
    outputs = np.empty(levels.shape)
    books.draw_lengths(
        requests.reshape(-1, books.WIDTH), snapshot.quantiles, levels.ravel(), outputs.ravel()
    )
    kernel_columns = np.ascontiguousarray(requests[..., : col.COLUMNS])
    return Futures(torch.from_numpy(kernel_columns), torch.from_numpy(outputs), snapshot.engine)


def arrivals(snapshot: Snapshot, count: int, rng: np.random.Generator) -> Array:
    """[count, arrivals, WIDTH]: what followed past moments at which requests came as they do now.

    Replaying whole stretches keeps the bursts, and how long they last.
    """
    recent, horizon_ms = snapshot.recent, HORIZON_STEPS * step_ms(snapshot.engine)
    seen, times = len(recent), np.sort(recent[:, col.ARRIVED])
    # A few requests say nothing of the next, and nor does a past with no silence like the present.
    if seen <= 2 * WINDOW or -times[-1] >= 2 * np.diff(times).max():
        return np.empty((count, 0, books.WIDTH))
    spans = np.append(times[WINDOW:] - times[:-WINDOW], -times[-WINDOW]) + 1
    weights = 1 / (1 + (np.log(spans[:-1] / spans[-1]) / LIKENESS) ** 4)
    levels = (rng.random() + np.arange(count)) / count
    starts = WINDOW + weights.cumsum().searchsorted(levels * weights.sum())
    picks = (starts[:, None] + np.arange(min(MOST_ARRIVALS, 2 * seen))) % seen
    gaps = np.diff(times, prepend=times[0] * (1 + 1 / seen))
    arrive = gaps[picks].cumsum(1)
    kept = max(int((arrive < horizon_ms).sum()) // count, LEAST_ARRIVALS)
    coming = recent[picks[:, :kept]]
    coming[..., col.ARRIVED] = arrive[:, :kept]
    return coming
