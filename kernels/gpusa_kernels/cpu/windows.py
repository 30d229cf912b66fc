"""`gpusa_kernels.windows` in one pass over the jobs."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled
from gpusa_kernels.cpu.scoring import cost, latest, score_plan, timetable
from gpusa_kernels.problem import (
    BASE_MET,
    BASE_TOTAL,
    COUNT,
    END_BY,
    FIRST_BY,
    JOB_COLUMNS,
    PRICE,
    TERM_COLUMNS,
)


@compiled
def split(
    jobs: Array, terms: Array, batch: Array, stride: int, offset: int, width: int
) -> tuple[Array, Array, Array, Array]:
    groups, chains, padded = batch.shape
    windows = (padded - 1 + offset) // stride + 1
    rows = groups * chains * windows
    new_jobs, new_terms = np.zeros((rows, width, JOB_COLUMNS)), np.zeros((rows, TERM_COLUMNS))
    local, slot = np.zeros((rows, 1, width), np.int32), np.full(batch.shape, windows * width)
    for row in range(groups * chains):
        p, c = divmod(row, chains)
        count, plan, own, base = int(terms[p, COUNT]), batch[p, c], jobs[p], row * windows
        size, start = timetable(own, count, plan)
        met, total = score_plan(own, terms[p], plan)
        for w in range(base, base + windows):
            for column in range(TERM_COLUMNS):
                new_terms[w, column] = terms[p, column]
            new_terms[w, COUNT], new_terms[w, BASE_MET], new_terms[w, BASE_TOTAL] = 0, met, total

        window, first, before = np.zeros(count, np.int64), np.full(windows, -1), 0
        for k in range(len(size)):
            if size[k]:
                w = window[k] = (before + offset) // stride
                first[w] = k if first[w] < 0 else first[w]
                before += int(size[k])
                new_terms[base + w, PRICE] = terms[p, PRICE] + count - before
        for k in range(len(size)):
            w = base + window[k]
            new_terms[w, BASE_TOTAL] -= new_terms[w, PRICE] * (start[k + 1] - start[k])
        for i in range(count):
            k = plan[i]
            w, origin = base + window[k], start[first[window[k]]]
            seat = int(new_terms[w, COUNT])
            for column in range(JOB_COLUMNS):
                new_jobs[w, seat, column] = own[i, column]
            new_jobs[w, seat, END_BY] -= origin
            new_jobs[w, seat, FIRST_BY] -= origin
            local[w, 0, seat], slot[p, c, i] = k - first[window[k]], window[k] * width + seat
            new_terms[w, COUNT] += 1
            new_terms[w, BASE_MET] -= start[k] <= latest(own, i, size[k])
            new_terms[w, BASE_TOTAL] -= start[k] - origin + cost(own, i, size[k])
    return new_jobs, new_terms, local, slot


@compiled
def join(local: Array, slot: Array) -> Array:
    groups, chains, padded = slot.shape
    windows, width = len(local) // (groups * chains), local.shape[2]
    batch = np.zeros(slot.shape, np.int32)
    for row in range(groups * chains):
        p, c = divmod(row, chains)
        first = np.zeros(windows + 1, np.int64)
        for i in range(padded):
            w, seat = divmod(slot[p, c, i], width)
            if w < windows:
                batch[p, c, i] = local[row * windows + w, 0, seat]
                first[w + 1] = max(first[w + 1], batch[p, c, i] + 1)
        for w in range(windows):
            first[w + 1] += first[w]
        for i in range(padded):
            if slot[p, c, i] < windows * width:
                batch[p, c, i] += first[slot[p, c, i] // width]
    return batch
