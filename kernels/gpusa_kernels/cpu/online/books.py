"""One engine's requests in arrays, so that compiled code can keep them: a live engine's through
`Dispatcher`, and the simulator's from its own loop."""

from typing import Any, NamedTuple

import numpy as np

from gpusa_kernels import engine as col
from gpusa_kernels.cpu import batch as batches
from gpusa_kernels.cpu import rule as rules
from gpusa_kernels.cpu.batch import PROMPTS, STREAMS, Batch
from gpusa_kernels.cpu.jit import Array, hot
from gpusa_kernels.cpu.online.guard import ACCOUNT, Guard, deferred_ms, enforce, release
from gpusa_kernels.cpu.online.lengths import length_at, outlook
from gpusa_kernels.engine import HOPEFUL, NEVER, Engine, Rule

# More columns of the table. LENGTHS is a row of `Lengths.quantiles`, and a HINT of 0 is none.
# SERIAL counts arrivals, and tells a request from the next one to use its row.
LENGTHS, HINT, CAP, SERIAL = range(batches.WIDTH, batches.WIDTH + 4)
WIDTH = batches.WIDTH + 4

FREE_ROWS, ARRIVALS, CHANGES, MET, LATENCY_MS = range(5)  # places in `Books.totals`

RECENT = 1024  # arrivals remembered, to forecast from
FORGETTING = 1 - 1 / 2000  # of the met count and summed latency, at each finish


class Books(NamedTuple):
    batch: Batch
    free_rows: Array  # a stack
    recent: Array  # [RECENT, WIDTH], a ring of requests as they arrived
    totals: Array
    account: Array  # the guard's


def empty() -> Books:
    rows, recent = np.zeros(0, np.int64), np.zeros((RECENT, WIDTH))
    return Books(batches.empty(0, WIDTH), rows, recent, np.zeros(5), np.zeros(ACCOUNT))


def grown(books: Books) -> Books:
    """With more rows, when none is free."""
    old, rows = books.batch, len(books.free_rows)
    new = batches.empty(size := 2 * rows + 64, WIDTH)
    new.table[:rows], new.lists[:, :rows], new.sizes[:] = old
    books.totals[FREE_ROWS] = size - rows
    return books._replace(batch=new, free_rows=np.arange(size)[::-1].copy())


def describe(
    requests: Array, arrived_ms: Any, input_len: Any, slo: Any, lengths: Any, hint: Any, cap: Any
) -> Array:
    """Fill in one zeroed row, or a table of them, as `enter` takes it."""
    columns = requests.T
    columns[col.ARRIVED], columns[LENGTHS], columns[HINT] = arrived_ms, lengths, hint
    columns[col.INPUT] = columns[col.LEFT] = np.maximum(input_len, 1)
    columns[col.SLO_E2E : col.SLO_TPOT + 1] = np.minimum(slo, NEVER)
    columns[CAP], columns[col.STANDING] = min(cap, NEVER), HOPEFUL
    return requests


@hot
def predict(request: Array, quantiles: Array) -> None:
    request[col.SHORT], request[col.MEAN], request[col.LONG] = outlook(
        quantiles[int(request[LENGTHS])], request[HINT], request[CAP]
    )


@hot
def enter(books: Books, request: Array, engine: Engine, rule: Rule, quantiles: Array) -> int:
    """Queue an arrival where the rule puts it. Returns its row; one must be free."""
    totals = books.totals
    totals[FREE_ROWS] -= 1
    row = books.free_rows[int(totals[FREE_ROWS])]
    predict(request, quantiles)
    request[col.KEY], request[SERIAL] = rules.key_of(engine, rule, request), totals[ARRIVALS]
    for k in range(WIDTH):
        books.batch.table[row, k] = books.recent[int(totals[ARRIVALS]) % RECENT, k] = request[k]
    batches.enqueue(books.batch, row)
    totals[ARRIVALS] += 1
    totals[CHANGES] += 1
    return row


@hot
def leave(books: Books, row: int, met: bool, latency_ms: float) -> None:
    """Free the row of a request that is in no list. A negative latency is not recorded."""
    totals = books.totals
    books.free_rows[int(totals[FREE_ROWS])], books.batch.table[row, SERIAL] = row, -1
    release(books.account, row)
    totals[FREE_ROWS] += 1
    totals[CHANGES] += 1
    if latency_ms >= 0:
        totals[MET] = FORGETTING * totals[MET] + met
        totals[LATENCY_MS] = FORGETTING * totals[LATENCY_MS] + latency_ms


@hot
def decide(
    books: Books, engine: Engine, rule: Rule, guard: Guard, now: float
) -> tuple[float, float]:
    """The step rule, behind the starvation guard. Returns (decodes, their context)."""
    recent = books.recent[: int(books.totals[ARRIVALS])]
    enforce(guard, books.account, books.batch, engine, recent, now)
    return rules.decide(
        books.batch, engine, rule, now, deferred_ms(books.account, books.batch, engine)
    )


@hot
def update(batch: Batch, engine: Engine, rule: Rule, progress: Array, now: float) -> None:
    """Take in rows of (row, resident, prefilled, shared, generated, first token)."""
    for k in range(len(progress)):
        row, resident, made = int(progress[k, 0]), progress[k, 1], progress[k, 4]
        request = batch.table[row]
        streaming = not request[col.LEFT]
        if made > request[col.GENERATED]:
            request[col.LAST_TOKEN] = now
        request[col.SHARED] = min(progress[k, 3], request[col.INPUT] - 1)
        request[col.GENERATED], request[col.FIRST_TOKEN] = made, progress[k, 5]
        # A stream's newest token is not computed yet.
        left = max(batches.context(request) - progress[k, 2], 1.0)
        left *= not (resident and made and left == 1)
        if streaming and not left:
            continue
        if streaming:
            batches.evict(batch, row)
        if resident and not request[col.RESIDENT]:
            batches.admit(batch, engine, row, now)
        request[col.RESIDENT], moved, request[col.LEFT] = resident, left != request[col.LEFT], left
        if not left:
            batches.remove(batch, PROMPTS, row)
            batches.append(batch, STREAMS, row)
        elif moved and not resident:
            batches.requeue(batch, row, request[col.STANDING], rules.key_of(engine, rule, request))


@hot
def set_keys(requests: Array, engine: Engine, rule: Rule) -> None:
    for request in requests:
        request[col.KEY] = rules.key_of(engine, rule, request)


@hot
def held(batch: Batch, engine: Engine) -> float:
    """KV tokens that the residents have, or have been promised."""
    return rules.load_of(batch, engine).held


@hot
def draw_lengths(requests: Array, quantiles: Array, levels: Array, outputs: Array) -> None:
    for k, request in enumerate(requests):
        predict(request, quantiles)
        pool, made = quantiles[int(request[LENGTHS])], request[col.GENERATED]
        outputs[k] = length_at(pool, request[HINT], request[CAP], made, levels[k])
