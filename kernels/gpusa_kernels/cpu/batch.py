"""An engine's requests as compiled code keeps them, and what a step does to them."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.cpu.jit import Array, expanded, hot, inlined
from gpusa_kernels.engine import (
    ADMITTED,
    AGEING,
    ARRIVED,
    COLUMNS,
    FIRST_TOKEN,
    GENERATED,
    INPUT,
    KEY,
    LAST_TOKEN,
    LEFT,
    PRIORITY,
    RELEGATED,
    RESIDENT,
    SHARED,
    SLO_E2E,
    SLO_TPOT,
    SLO_TTFT,
    STANDING,
    TIE,
    URGENT,
    Engine,
)

CHUNK, PAUSED = COLUMNS, COLUMNS + 1  # more columns of the table: the step's decision
WIDTH = COLUMNS + 2

# Lists of table rows. The last three are the latest step's.
STREAMS, PROMPTS, CHUNKED, EVICTED, FINISHED = range(5)
LISTS = 5
ADMISSIONS = LISTS  # one more count in `sizes`: of prompts admitted that were not urgent


class Batch(NamedTuple):
    table: Array  # [rows, WIDTH or more] float64
    lists: Array  # [LISTS, rows] uint32; PROMPTS is in the order of service
    sizes: Array  # [LISTS + 1] int64


def empty(rows: int, width: int = WIDTH) -> Batch:
    return Batch(
        np.zeros((rows, width)), np.zeros((LISTS, rows), np.uint32), np.zeros(LISTS + 1, np.int64)
    )


@expanded
def members(batch: Batch, kind: int) -> Array:
    return batch.lists[kind][: batch.sizes[kind]]


@inlined
def append(batch: Batch, kind: int, row: int) -> None:
    batch.lists[kind, batch.sizes[kind]] = row
    batch.sizes[kind] += 1


@hot
def remove(batch: Batch, kind: int, row: int) -> None:
    rows, at = members(batch, kind), 0
    while rows[at] != row:
        at += 1
    for k in range(at, len(rows) - 1):
        rows[k] = rows[k + 1]
    batch.sizes[kind] -= 1


@inlined
def _before(table: Array, one: int, other: int) -> bool:
    for column in range(PRIORITY, KEY + 1):
        if table[one, column] != table[other, column]:
            return table[one, column] < table[other, column]
    return one < other


@hot
def enqueue(batch: Batch, row: int) -> None:
    """Put a row in its place among the prompts."""
    rows, at = batch.lists[PROMPTS], batch.sizes[PROMPTS]
    while at and _before(batch.table, row, rows[at - 1]):
        rows[at] = rows[at - 1]
        at -= 1
    rows[at] = row
    batch.sizes[PROMPTS] += 1


@hot
def requeue(batch: Batch, row: int, standing: float, key: float) -> None:
    remove(batch, PROMPTS, row)
    batch.table[row, STANDING], batch.table[row, KEY] = standing, key
    enqueue(batch, row)


@inlined
def context(request: Array) -> float:
    return request[INPUT] + request[GENERATED]


@inlined
def memory(request: Array) -> float:
    """KV tokens that it holds when resident, with room for the next."""
    return context(request) + 1 - request[SHARED]


@inlined
def attended(request: Array, chunk: float) -> float:
    """Pairs of tokens that attention goes over in its next chunk."""
    return chunk * (context(request) - request[LEFT] + chunk / 2)


@inlined
def chunk_ms(engine: Engine, request: Array, chunk: float) -> float:
    """The most that its next chunk adds to a step that has a prefill."""
    linear = (engine.per_token + engine.per_mean_chunk) * chunk + engine.per_chunk
    return linear + engine.attention * attended(request, chunk)


@inlined
def chunk_within(engine: Engine, request: Array, ms: float) -> float:
    """The inverse of `chunk_ms`, rounded down."""
    room = max(ms - engine.per_chunk, 0.0)
    done = context(request) - request[LEFT]
    slope = engine.per_token + engine.per_mean_chunk + engine.attention * done
    if engine.attention:
        slope = (slope + np.sqrt(slope * slope + 2 * engine.attention * room)) / 2
    return np.floor(room / (slope + 1e-12))


@inlined
def decode_ms(engine: Engine, decodes: float, tokens: float) -> float:
    """A step that only decodes, with `tokens` of context in all."""
    each = engine.per_context + engine.per_mean_context / max(decodes, 1.0)
    return engine.decode_fixed + engine.per_decode * decodes + each * tokens


@inlined
def step_ms(engine: Engine, shape: tuple[float, ...]) -> float:
    """`shape` is (chunks, their tokens, decodes, their context, pairs attended)."""
    chunks, tokens, decodes, held, pairs = shape
    ms = decode_ms(engine, decodes, held) + engine.attention * pairs
    if chunks:
        ms += engine.prefill_fixed - engine.decode_fixed + engine.per_chunk * chunks
        ms += (engine.per_token + engine.per_mean_chunk / chunks) * tokens
    return ms


@inlined
def shape_of(batch: Batch, decodes: float, held: float) -> tuple[float, ...]:
    """The `shape` of the step that has been decided."""
    tokens = pairs = 0.0
    for row in members(batch, CHUNKED):
        request = batch.table[row]
        tokens, pairs = tokens + request[CHUNK], pairs + attended(request, request[CHUNK])
    return float(batch.sizes[CHUNKED]), tokens, decodes, held, pairs


@hot
def evict(batch: Batch, row: int) -> None:
    """It must prefill its prompt and its output again. A stream that has hope resumes first."""
    request = batch.table[row]
    streaming = not request[LEFT]
    request[RESIDENT], request[LEFT] = 0, context(request) - request[SHARED]
    if streaming:
        remove(batch, STREAMS, row)
        request[KEY] = AGEING * request[ARRIVED]
        if request[STANDING] != RELEGATED:
            request[STANDING] = URGENT
        enqueue(batch, row)


@hot
def admit(batch: Batch, engine: Engine, row: int, now: float) -> None:
    batch.sizes[ADMISSIONS] += batch.table[row, STANDING] != URGENT
    if engine.admit_only:
        requeue(batch, row, ADMITTED, now + TIE * batch.table[row, ARRIVED])
    batch.table[row, RESIDENT] = 1


@hot
def advance(batch: Batch, engine: Engine, outputs: Array, steps: float, end: float) -> None:
    """Run the step that was decided, `steps` times if it only decodes. Fills FINISHED."""
    table, streams, kept = batch.table, batch.lists[STREAMS], 0
    batch.sizes[FINISHED] = 0
    for row in members(batch, CHUNKED):
        if not table[row, RESIDENT]:
            admit(batch, engine, row, end)
        table[row, LEFT] -= table[row, CHUNK]
        if not table[row, LEFT]:
            remove(batch, PROMPTS, row)
            append(batch, STREAMS, row)
            table[row, PAUSED] = 0
            if not table[row, GENERATED]:
                table[row, FIRST_TOKEN] = end
    for row in members(batch, STREAMS):
        if not table[row, PAUSED]:
            table[row, GENERATED] += steps
            table[row, LAST_TOKEN] = end
        if table[row, GENERATED] < outputs[row]:
            streams[kept] = row
            kept += 1
        else:
            append(batch, FINISHED, row)
    batch.sizes[STREAMS] = kept


@inlined
def met(request: Array, now: float) -> bool:
    """Whether it meets its SLOs by finishing now."""
    first, arrived = request[FIRST_TOKEN], request[ARRIVED]
    steady = now - first <= request[SLO_TPOT] * (request[GENERATED] - 1)
    return steady and first - arrived <= request[SLO_TTFT] and now - arrived <= request[SLO_E2E]
