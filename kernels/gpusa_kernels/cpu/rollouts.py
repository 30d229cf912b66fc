"""Play candidates over sampled futures, step by step."""

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from gpusa_kernels.cpu.batch import (
    CHUNKED,
    FINISHED,
    PROMPTS,
    STREAMS,
    Batch,
    advance,
    append,
    chunk_ms,
    enqueue,
    members,
    met,
    shape_of,
    step_ms,
)
from gpusa_kernels.cpu.jit import Array, hot, inlined
from gpusa_kernels.cpu.rule import decide, key_of, load_of
from gpusa_kernels.engine import (
    ARRIVED,
    COLUMNS,
    GENERATED,
    KEY,
    LATENCY,
    LEFT,
    LEFT_OVER,
    LEFT_OVER_MS,
    MAX_STEPS,
    MET,
    NEVER,
    PREFILLED_AT,
    STANDING,
    STEPS,
    Engine,
    Rule,
)

_PARAMETERS, _LEAST = len(Rule._fields), Rule._fields.index("least_ms")
_AFTER_LEAST = _LEAST + 1


@hot
def play_all(
    batch: Batch,
    requests: Array,
    outputs: Array,
    engine: Engine,
    rules: Array,
    standing: Array,
    keys: Array,
    results: Array,
) -> None:
    """The arrays of `Futures` and `Candidates`. `batch` is scratch space."""
    table, present = batch.table, keys.shape[1]
    for k in range(len(rules)):
        rule = Rule(*to_fixed_tuple(rules[k], _PARAMETERS))
        for s in range(len(requests)):
            batch.sizes[STREAMS] = batch.sizes[PROMPTS] = 0
            for row in range(len(table)):
                for column in range(COLUMNS):
                    table[row, column] = requests[s, row, column]
                if row >= present:
                    table[row, KEY] = key_of(engine, rule, table[row])
                    continue
                table[row, STANDING], table[row, KEY] = standing[k, row], keys[k, row]
                if table[row, LEFT]:
                    enqueue(batch, row)
                else:
                    append(batch, STREAMS, row)
            _play(batch, engine, rule, outputs[s], present, results[k, s])


@inlined
def _play(
    batch: Batch, engine: Engine, rule: Rule, outputs: Array, coming: int, result: Array
) -> None:
    table, now, unfinished = batch.table, 0.0, len(outputs)
    while unfinished and result[STEPS] < MAX_STEPS:
        if not (batch.sizes[STREAMS] or batch.sizes[PROMPTS]):
            now = max(now, table[coming, ARRIVED])
        while coming < len(table) and table[coming, ARRIVED] <= now:
            enqueue(batch, coming)
            coming += 1
            if coming == len(table):
                rule = Rule(*rule[:_LEAST], 0.0, *rule[_AFTER_LEAST:])  # type: ignore[call-arg]
        decodes, tokens = decide(batch, engine, rule, now, 0.0)
        steps = 1.0
        if not batch.sizes[PROMPTS]:
            until = table[coming, ARRIVED] if coming < len(table) else NEVER
            ms = step_ms(engine, (0.0, 0.0, decodes, tokens, 0.0))
            steps = _steps_alike(batch, engine, outputs, np.ceil((until - now) / ms))
        if coming == len(table):
            _note_left_over(batch, engine, result)
        now += steps * step_ms(engine, shape_of(batch, decodes, tokens + decodes * (steps - 1) / 2))
        if batch.sizes[CHUNKED]:
            result[PREFILLED_AT] = now
        advance(batch, engine, outputs, steps, now)
        for row in members(batch, FINISHED):
            result[MET] += met(table[row], now)
            result[LATENCY] += now - table[row, ARRIVED]
        unfinished -= batch.sizes[FINISHED]
        result[STEPS] += 1
    for kind in (STREAMS, PROMPTS):
        for row in members(batch, kind):
            result[LATENCY] += now - table[row, ARRIVED]


@inlined
def _steps_alike(batch: Batch, engine: Engine, outputs: Array, steps: float) -> float:
    """With no prompt, every step is the same until a stream ends or the cache fills."""
    for row in members(batch, STREAMS):
        steps = min(steps, outputs[row] - batch.table[row, GENERATED])
    free = engine.kv_tokens - load_of(batch, engine).held
    return max(min(steps, np.floor(free / batch.sizes[STREAMS])), 1.0)


@inlined
def _note_left_over(batch: Batch, engine: Engine, result: Array) -> None:
    ms = 0.0
    for row in members(batch, PROMPTS):
        ms += chunk_ms(engine, batch.table[row], batch.table[row, LEFT])
    result[LEFT_OVER] = max(result[LEFT_OVER], batch.sizes[PROMPTS])
    result[LEFT_OVER_MS] = max(result[LEFT_OVER_MS], ms)
