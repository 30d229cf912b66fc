"""The batched engine model, spelled out token by token, and awkward queues to try it on."""

import math

import numpy as np

import gpusa


def linear(coefficients, size, length):
    alpha, beta, gamma, delta = coefficients
    return alpha * size * length + beta * size + gamma * length + delta


def score(queue, model, batches):
    """(met by row, summed latency in ms)."""
    rows = list(zip(*(column.tolist() for column in queue._columns), strict=True))
    assert sorted(row for batch in batches for row in batch) == list(range(len(rows)))
    clock, total, met = 0.0, 0.0, [False] * len(rows)
    for batch in batches:
        longest = 0.0
        for row in batch:
            inputs, outputs, e2e, ttft, tpot, waited = rows[row]
            prefill = linear(model.prefill, len(batch), inputs)
            decode = linear(model.decode, len(batch), inputs + np.arange(1, outputs + 1)).sum()
            first = waited + clock + prefill
            met[row] = bool(first + decode <= e2e and first <= ttft and decode / outputs <= tpot)
            total += first + decode
            longest = max(longest, prefill + decode)
        clock += longest
    return met, total


def g(queue, model, batches):
    met, total = score(queue, model, batches)
    return 1000 * sum(met) / total


def random_queue(count, seed, max_batch=4):
    """Every mix of SLOs, some tight and some hopeless, with time already waited."""
    rng = np.random.default_rng(seed)

    def sometimes(low, high):
        return np.where(rng.random(count) < 0.5, rng.uniform(low, high, count), math.inf)

    span = 2500 * max(1, count / max_batch)
    return gpusa.Queue(
        rng.integers(1, 2000, count),
        np.where(rng.random(count) < 0.5, rng.integers(1, 30, count), rng.integers(30, 400, count)),
        slo_e2e_ms=sometimes(300, 2 * span),
        slo_ttft_ms=sometimes(100, span),
        slo_tpot_ms=sometimes(16.5, 18 + 0.6 * max_batch),
        waited_ms=rng.uniform(0, 500, count) * rng.integers(0, 2, count),
    )
