"""The guard against starvation: overdue requests get a share of the admissions, oldest first.

A very long prompt counts as many admissions, or a tenth of them could be most of the time. A
relegated one is served in turns of one admission, since in one go it would make a whole burst of
others late. Between its turns it has first call on spare time, which pays the share at no cost.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels import engine as col
from gpusa_kernels.cpu.batch import ADMISSIONS, PROMPTS, Batch, chunk_ms, members, requeue
from gpusa_kernels.cpu.jit import Array, inlined
from gpusa_kernels.engine import HOPEFUL, NEVER, RELEGATED, URGENT, Engine

LONG_PREFILL_MS = 1000.0
PREPAID = 20.0  # admissions that spare time may pay in advance
OWED = 1 - 1e-9

# Places in an account. CREDIT is the admissions owed to the overdue. The rest describe the prompt
# that takes turns: its row, its tokens left (0 if there is no such prompt), the credit that each
# costs, whether its turn is now, and whether it has lost progress to an eviction.
CREDIT, ROW, LEFT, PRICE, IN_TURN, SET_BACK = range(6)
ACCOUNT = 6


class Guard(NamedTuple):
    max_wait_ms: float
    overdue_share: float


@inlined
def enforce(
    guard: Guard, account: Array, batch: Batch, engine: Engine, recent: Array, now: float
) -> None:
    """Make urgent whoever is owed a turn. `recent` is a table of past arrivals."""
    share = guard.overdue_share
    account[CREDIT] += share * batch.sizes[ADMISSIONS]
    batch.sizes[ADMISSIONS] = 0
    while not (account[LEFT] and _take_turns(account, batch)):
        oldest = _oldest_overdue(batch, now - guard.max_wait_ms)
        if oldest < 0:
            account[CREDIT] = np.floor(share)
            return
        request = batch.table[oldest]
        in_turns = request[col.STANDING] == RELEGATED and not engine.admit_only
        if not in_turns and account[CREDIT] < OWED:
            return
        price = (1 - share) * _admissions_worth(engine, request, recent)
        if in_turns:
            account[ROW], account[IN_TURN], account[SET_BACK] = oldest, 0, 0
            account[LEFT], account[PRICE] = request[col.LEFT], price / request[col.LEFT]
        else:
            account[CREDIT] -= price
            _promote(batch, oldest)


@inlined
def deferred_ms(account: Array, batch: Batch, engine: Engine) -> float:
    """The prefill that will be left of the prompt whose turn it is, when that turn ends."""
    if not (account[LEFT] and account[IN_TURN]):
        return 0.0
    beyond = 1 - account[CREDIT] / (account[PRICE] * account[LEFT])
    return max(beyond, 0.0) * chunk_ms(engine, batch.table[int(account[ROW])], account[LEFT])


@inlined
def release(account: Array, row: int) -> None:
    """That row's request has gone."""
    account[LEFT] *= account[ROW] != row


@inlined
def _take_turns(account: Array, batch: Batch) -> bool:
    """Charge the prompt for its progress, and begin or end its turn. Returns whether it goes on."""
    row, before = int(account[ROW]), account[LEFT]
    request, account[LEFT] = batch.table[row], 0.0
    left, was = request[col.LEFT], account[IN_TURN]
    account[CREDIT] -= account[PRICE] * max(before - left, 0.0)
    if not left or request[col.STANDING] != (URGENT if was else RELEGATED):
        return False
    if request[col.PRIORITY] > batch.table[members(batch, PROMPTS)[0], col.PRIORITY]:
        return False

    credit, rest = account[CREDIT], account[PRICE] * left
    account[SET_BACK] += left > before  # that could happen between any two turns, so one must do
    if credit > OWED and (credit > rest or account[SET_BACK]):
        account[CREDIT] -= rest
        _promote(batch, row)
        return False
    account[LEFT], account[IN_TURN] = left, credit > 0 if was else credit > OWED
    if account[IN_TURN]:
        if not was:
            _promote(batch, row)
    elif was or (credit > -PREPAID and request[col.KEY] > -NEVER):
        requeue(batch, row, RELEGATED, -NEVER)
    return True


@inlined
def _promote(batch: Batch, row: int) -> None:
    requeue(batch, row, URGENT, col.AGEING * batch.table[row, col.ARRIVED])


@inlined
def _admissions_worth(engine: Engine, request: Array, recent: Array) -> float:
    own, usual = chunk_ms(engine, request, request[col.LEFT]), 0.0
    if own <= LONG_PREFILL_MS:
        return 1.0
    for arrival in recent:
        usual += chunk_ms(engine, arrival, arrival[col.LEFT]) / len(recent)
    return max(own / usual, 1.0)


@inlined
def _oldest_overdue(batch: Batch, before_ms: float) -> int:
    """Of the top priority, and not yet urgent; -1 if there is none."""
    table, prompts, oldest = batch.table, members(batch, PROMPTS), -1
    for row in prompts:
        if table[row, col.PRIORITY] > table[prompts[0], col.PRIORITY]:
            break
        if table[row, col.ARRIVED] < before_ms and table[row, col.STANDING] >= HOPEFUL:
            oldest, before_ms = int(row), table[row, col.ARRIVED]
    return oldest
