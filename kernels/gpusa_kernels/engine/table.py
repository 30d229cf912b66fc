"""One engine's requests as compiled code keeps them.

A *prefill request* has tokens left to prefill, and a *decode request* has none. A request is
*resident* while it has a slot and its KV cache.
"""

from typing import Any, NamedTuple

import numpy as np

from gpusa_kernels.jit import Array, expanded, hot, inlined, internal

NEVER = 1e15  # stands for infinity, which compiled code assumes that it never meets

# What a prefill request needs of an engine beyond what plain text on a dense model does.
NEEDS = [
    ("extra_memory", "f8"),  # KV tokens beyond its length: more for a state, fewer with a window
    ("loaded", "?"),  # it holds KV cache while it waits, as after a load from another engine
    ("least_chunk", "f8"),  # the engine cannot cut its next chunk any smaller
    ("encoder_tokens", "f8"),  # of the images and other items that are yet to be encoded
    ("item_tokens", "f8"),  # of the first of those, which is encoded whole when a chunk reaches it
    ("item_after", "f8"),  # the tokens left to prefill before that
]

Request = Any  # one record of REQUEST
REQUEST = np.dtype(
    [
        # What the request asks for.
        ("arrived_ms", "f8"),
        ("input_len", "f8"),
        ("slo_e2e_ms", "f8"),
        ("slo_ttft_ms", "f8"),
        ("slo_tpot_ms", "f8"),
        ("priority", "f8"),  # a lower number is a higher priority, as in vLLM
        ("tenant", "i8"),  # a row of `Table.tenants`
        ("serial", "i8"),  # how many requests entered before it
        ("adapter", "i8"),  # the id of its LoRA adapter, or 0
        ("cached_tokens", "f8"),  # of its prompt, as a log has it, in a simulation with no blocks
        # Its output length.
        ("length_row", "i8"),  # a row of the table of quantiles
        ("hint", "f8"),  # 0 if there is none
        ("max_tokens", "f8"),
        ("mean_output", "f8"),
        ("long_output", "f8"),  # a high quantile
        ("guessed", "?"),  # nothing is known of its class yet
        # Its progress.
        ("prefill_left", "f8"),  # tokens
        ("shared_tokens", "f8"),  # of its prompt, whose KV cache another request holds
        ("generated", "f8"),
        ("admitted_ms", "f8"),  # when it last became resident
        ("first_token_ms", "f8"),
        ("last_token_ms", "f8"),  # until it has a token, when its wait for one began
        ("started", "?"),  # it has been resident
        ("resident", "?"),
        *NEEDS,
        # The decision for this step.
        ("evicted", "?"),
        ("paused", "?"),
        ("chunk", "f8"),
        # What the step rule makes of it.
        ("missed", "?"),  # it is not expected to meet its SLOs
        ("owed", "?"),  # its tenant's share has come to its size
        ("at_risk", "?"),  # it needs more than half of the time that its SLOs allow
        ("adapter_tokens", "f8"),  # `adapters` keeps these two
        ("adapter_since_ms", "f8"),
        ("bound_slack_ms", "f8"),  # how much longer it could wait within the bound on waiting
        ("rank", "f8"),  # prefill requests are served in the order of these three
        ("status", "i8"),
        ("key", "f8"),
        ("planned_place", "f8"),  # in an annealer's order, from 1; or 0
        # What the simulator's rival policies keep.
        ("decode_credit", "f8"),
    ],
    align=True,
)

# The statuses of a prefill request, from the first to be served to the last.
(
    ADMITTED,  # an engine that chooses its own chunks has begun on it
    CRITICAL,  # overdue, and so near the bound that priorities no longer count
    OVERDUE,  # it must be served at full speed to stay within the bound on waiting
    OWED,  # it was evicted, or its tenant is owed a turn
    DUE,  # it goes by a deadline: its SLO's, or the bound's once that SLO is missed
    PLANNED,  # it goes by the annealer's order of a long queue
    DEFERRED,  # it has time to spare
) = range(7)

TENANT = np.dtype([("share", "f8"), ("credit", "f8"), ("promised", "f8"), ("seen_in", "i8")])

TOTALS = np.dtype(
    [
        ("arrivals", "i8"),
        ("decisions", "i8"),
        ("decided_ms", "f8"),  # when the last decision was made
        ("paced_arrivals", "f8"),  # those with a TPOT SLO of late, and over how long they came
        ("arrivals_ms", "f8"),
        ("last_arrival_ms", "f8"),
        # These describe the requests that finished lately.
        ("finished", "f8"),
        ("counted", "f8"),  # the same, fading like the next two
        ("met", "f8"),
        ("latency_ms", "f8"),
        ("mean_output", "f8"),
        ("reused_share", "f8"),  # of recent prompts, that was cached and held by no request
        # The tightest TTFT SLO of late, and the count of arrivals at which it is forgotten.
        ("tightest_ttft_ms", "f8"),
        ("tightest_until", "i8"),
        # These count from the start.
        ("evictions", "i8"),
        ("prompt_tokens", "f8"),
        ("cached_tokens", "f8"),
        # `bound` keeps these.
        ("queued", "?"),  # requests have waited ever since the last decision
        ("wasted_share", "f8"),  # of the step that was decided then
        ("lag_ms", "f8"),
        ("draining", "?"),
        ("fcfs_wait_ms", "f8"),  # the longest of late, and when it is forgotten
        ("fcfs_wait_until_ms", "f8"),
        ("open_wait_ms", "f8"),  # the longest that is still under way, and when it began
        ("open_wait_since_ms", "f8"),
        # `backlog` keeps these.
        ("plan_due", "?"),
        ("planned", "i8"),  # the requests of the latest plan
        # `tenants` keeps these.
        ("tenants", "i8"),
        ("admitted_tokens", "f8"),
    ],
    align=True,
)

# The lists of rows in a table.
(
    DECODES,
    PREFILLS,  # in the order of service, as of the last decision
    BY_WAIT,  # the same requests, from the longest wait for a token to the shortest
    CHUNKED,  # these four belong to the latest step
    EVICTED,
    SHED,
    FINISHED,
    ADAPTERS,
    FREE,
    SCRATCH,
) = LISTS = range(10)


class Table(NamedTuple):
    requests: Array  # [rows] of REQUEST
    lists: Array  # [len(LISTS), rows] uint32
    sizes: Array  # [len(LISTS)] int64
    tenants: Array  # [rows] of TENANT
    totals: Array  # [1] of TOTALS


def empty(rows: int = 0) -> Table:
    lists, sizes = np.zeros((len(LISTS), rows), np.uint32), np.zeros(len(LISTS), np.int64)
    return Table(np.zeros(rows, REQUEST), lists, sizes, np.zeros(rows, TENANT), np.zeros(1, TOTALS))


def with_room(old: Table) -> Table:
    """A larger copy of a table that has no free row."""
    rows = len(old.requests)
    new = empty(size := 2 * rows + 64)
    new.requests[:rows], new.lists[:, :rows], new.sizes[:], new.tenants[:rows], new.totals[:] = old
    new.lists[FREE, : size - rows], new.sizes[FREE] = np.arange(rows, size)[::-1], size - rows
    return new


@expanded
def members(table: Table, kind: int) -> Array:
    return table.lists[kind][: table.sizes[kind]]


@inlined
def append(table: Table, kind: int, row: int) -> None:
    table.lists[kind, table.sizes[kind]] = row
    table.sizes[kind] += 1


@internal
def remove(table: Table, kind: int, row: int) -> None:
    rows, at = members(table, kind), 0
    while rows[at] != row:
        at += 1
    for k in range(at, len(rows) - 1):
        rows[k] = rows[k + 1]
    table.sizes[kind] -= 1


@internal
def enqueue(table: Table, row: int) -> None:
    """List a prefill request. The next decision gives it its place in the order of service."""
    table.totals[0].queued &= table.sizes[PREFILLS] > 0
    append(table, PREFILLS, row)
    rows, at, since = table.lists[BY_WAIT], table.sizes[BY_WAIT], table.requests[row].last_token_ms
    while at and table.requests[rows[at - 1]].last_token_ms > since:
        rows[at] = rows[at - 1]
        at -= 1
    rows[at] = row
    table.sizes[BY_WAIT] += 1


@hot
def dequeue(table: Table, row: int) -> None:
    remove(table, PREFILLS, row)
    remove(table, BY_WAIT, row)


@internal
def sort_prefills(table: Table) -> None:
    """A merge sort, which takes one pass over a list that has stayed in order."""
    requests, rows, spare = table.requests, members(table, PREFILLS), table.lists[SCRATCH]
    width = 1
    while width < len(rows):
        for middle in range(width, len(rows), 2 * width):
            if not _before(requests[rows[middle]], requests[rows[middle - 1]]):
                continue
            at, left, right, end = middle - width, 0, middle, min(middle + width, len(rows))
            for k in range(width):
                spare[k] = rows[at + k]
            while left < width:
                if right < end and _before(requests[rows[right]], requests[spare[left]]):
                    rows[at], right = rows[right], right + 1
                else:
                    rows[at], left = spare[left], left + 1
                at += 1
        width *= 2


@inlined
def _before(one: Request, other: Request) -> bool:
    if one.rank != other.rank:
        return one.rank < other.rank
    if one.status != other.status:
        return one.status < other.status
    return one.key < other.key if one.key != other.key else one.serial < other.serial
