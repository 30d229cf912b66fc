"""Fill a step with chunks of the prefill requests, in their order of service."""

from typing import NamedTuple

from gpusa_kernels.engine import adapters, pacing
from gpusa_kernels.engine.bound import Backlog
from gpusa_kernels.engine.costs import (
    Engine,
    Running,
    added_decode_ms,
    chunk_ms,
    chunk_within,
    context,
    encoded,
    memory,
    prefill_overhead_ms,
)
from gpusa_kernels.engine.pacing import Pace
from gpusa_kernels.engine.table import (
    BY_WAIT,
    CHUNKED,
    CRITICAL,
    DEFERRED,
    DUE,
    NEVER,
    OVERDUE,
    PLANNED,
    PREFILLS,
    Request,
    Table,
    append,
    members,
)
from gpusa_kernels.jit import inlined, internal, signed

HEADROOM = 0.07  # of the mean output, kept free for each resident to grow into
MOST_RESERVED = 0.4  # of the KV cache, for the prefixes of idle conversations
LEAST_CROWD = 1.5  # in fixed costs of a step: a TPOT tighter than this does not stop admissions
IDLE_CHUNK = 64.0  # tokens that a step with nothing else in it may always prefill
GATHER = 8.0  # a prefill shorter than this many times its own fixed cost waits for more slack

STEPS_AHEAD = 3.0  # an arrival waits for the step under way, one scheduled ahead, and its own
SHORT_STEP = 100.0, 2.0  # no cap is below these ms, or this many times a step's fixed cost
FIRST_ARRIVALS = 8  # until there are more, nothing is known of the TTFT SLOs to come
CATCH_UP_PREFILL = 5.0  # times the rest of a step, beside requests with end-to-end SLOs
LAG_SHARE = 0.005  # of the engine's lag is added to these caps, so that they cannot keep it behind


class Room(NamedTuple):
    """What the step takes and leaves, with the chunks chosen so far."""

    residents: float
    free_kv_tokens: float
    decode_ms: float  # of a step in which all of these decode
    tokens: float  # taken of the budget
    encoder_tokens: float  # left of the encoder's


@internal
def fill(
    table: Table,
    engine: Engine,
    load: Running,
    pace: Pace,
    backlog: Backlog,
    full_speed: bool,
    max_pause_ms: float,
    now: float,
) -> None:
    """List the requests that get a chunk in CHUNKED, and set their `chunk`."""
    price = pacing.prefill_price(table, engine, pace) if pace.end_to_end else 1.0
    longest = pace.oldest_token_ms + max_pause_ms - now - engine.margin_ms - pace.fixed_ms
    cap = min(longest, NEVER if backlog.overdue else _cap_ms(table, engine, pace, full_speed))
    # Catching up is for the priority that has waited longest, and for those below it.
    hurried = table.requests[table.lists[BY_WAIT, 0]].priority if full_speed else NEVER

    adapters.count(table, engine, now)
    room = Room(
        load.residents,
        engine.kv_tokens - load.held_tokens,
        pace.decode_ms,
        load.decodes * (1 + engine.drafts),
        engine.encoder_budget,
    )
    used, in_time, blocked, closed_adapter = 0.0, NEVER, (NEVER, 0), signed(-1)
    terms, slack, worth, waits = (NEVER, NEVER, False), NEVER, NEVER, False
    holders = load.holders
    for row in members(table, PREFILLS):
        request = table.requests[row]
        if not holders and (
            room.residents >= engine.slots or (request.rank, request.status) > blocked
        ):
            break
        holders -= request.resident or request.loaded
        heeded = _heeded(request, request.priority >= hurried or request.status == OVERDUE)
        whole = min(request.prefill_left, engine.max_chunk)
        if request.item_tokens > room.encoder_tokens:
            whole = min(whole, request.item_after)
        if request.evicted or not whole:
            continue
        if room.residents and not request.resident:
            # A request that does not fit may be passed by its equals, unless it cannot wait or is
            # planned. One that holds memory may always pass, or that memory would never come free.
            passes = request.loaded or (request.rank, request.status) <= blocked
            if not passes or adapters.shut_out(table, closed_adapter, request):
                continue
            if adapters.must_wait(table, engine, request):
                if closed_adapter < 0 and (request.status < DUE or request.at_risk):
                    closed_adapter = adapters.least_used(table)
                continue
            if not _fits(table, engine, pace, request, room, heeded):
                if not request.loaded:
                    strict = request.status < DUE or request.status == PLANNED
                    blocked = request.rank, request.status - strict
                continue

        if terms != (heeded, request.priority, request.missed) or not table.sizes[CHUNKED]:
            terms = heeded, request.priority, request.missed
            slack, worth = pacing.allowance_ms(table, engine, pace, request, heeded, price, now)
        most = NEVER if engine.admit_only or request.status == CRITICAL else min(worth, cap)
        chunk = chunk_within(engine, request, min(slack, most, in_time) - used)
        chunk = _possible(table, engine, request, room, chunk, whole, slack)
        budget = engine.token_budget - room.tokens
        waits = slack < most and chunk < min(whole, budget)
        request.chunk = chunk = min(chunk, whole, budget // 1)
        if chunk >= 1:
            append(table, CHUNKED, row)
            used, room = used + chunk_ms(engine, request, chunk), _after(engine, request, room)
            if not request.resident:
                adapters.use(table, signed(row), now)
            due = request.arrived_ms + request.slo_ttft_ms - engine.margin_ms - now - pace.fixed_ms
            if chunk == request.prefill_left and used <= due and not engine.admit_only:
                in_time = min(in_time, due)  # later chunks must not make its first token late
        if chunk < whole:
            break

    small = used < GATHER * (prefill_overhead_ms(engine) + engine.per_chunk)
    if small and waits and load.decodes and not _committed(table, engine):
        table.sizes[CHUNKED] = 0


@inlined
def _fits(
    table: Table, engine: Engine, pace: Pace, request: Request, room: Room, heeded: float
) -> bool:
    """Whether there is a slot and memory for it, and decoding stays quick enough beside it."""
    crowd = max(pace.tightest_step_ms, LEAST_CROWD * engine.decode_fixed)
    slows = room.decode_ms + added_decode_ms(engine, context(request)) > crowd
    needed = memory(engine, request) + _kept_free(table, engine, pace, request, room.residents)
    full = room.residents >= engine.slots or needed > room.free_kv_tokens
    return not (full or (slows and pace.tightest_priority < heeded))


@inlined
def _possible(
    table: Table,
    engine: Engine,
    request: Request,
    room: Room,
    chunk: float,
    whole: float,
    slack_ms: float,
) -> float:
    """The chunk that the engine can take in place of `chunk`. A piece that cannot be cut waits
    until the decode requests have the slack for it, and may then exceed the other limits."""
    chunk = max(chunk, 0.0 if room.tokens else IDLE_CHUNK)
    if engine.admit_only:
        return whole * (request.resident or not room.tokens or chunk >= request.prefill_left)
    least = request.least_chunk
    if request.item_tokens and not request.item_after:
        least = max(least, 1.0)
    least = min(least, whole)
    if chunk >= least:
        return chunk
    affordable = not room.tokens or chunk_ms(engine, request, least) <= slack_ms
    return least * (affordable and not table.sizes[CHUNKED])


@inlined
def _after(engine: Engine, request: Request, room: Room) -> Room:
    """Once the request has its chunk."""
    admitted = 1.0 - request.resident
    return Room(
        room.residents + admitted,
        room.free_kv_tokens - admitted * memory(engine, request),
        room.decode_ms + added_decode_ms(engine, context(request)),
        room.tokens + request.chunk,
        max(room.encoder_tokens - encoded(request, request.chunk), 0.0),
    )


@inlined
def _heeded(request: Request, full_speed: bool) -> float:
    """The decode requests that it leaves their time: those whose priority is a lower number."""
    if request.status == CRITICAL:
        return -NEVER
    if full_speed:
        return request.priority
    return request.priority + 0.5 if request.at_risk else NEVER


@inlined
def _kept_free(
    table: Table, engine: Engine, pace: Pace, request: Request, residents: float
) -> float:
    """The KV tokens that its admission must leave free. Free memory holds the prefixes of idle
    conversations. Where those are reused, an uncached request that can wait leaves them more."""
    if request.status <= OVERDUE or (request.at_risk and request.priority < pace.lowest_priority):
        return 0.0  # it may evict others, and no more is freed for it than it needs
    if request.loaded:
        return 0.0
    reserved = min(table.totals[0].reused_share, MOST_RESERVED) * engine.kv_tokens
    reserved *= request.status == DEFERRED or (request.status == DUE and request.missed)
    headroom = HEADROOM * table.totals[0].mean_output * residents
    if min(request.slo_tpot_ms, pace.tightest_step_ms) >= NEVER:
        # An eviction then spoils no TPOT. It wastes only a prefill, and idle memory wastes more.
        headroom = min(headroom, context(request))
    return headroom + reserved * request.prefill_left / context(request)


@inlined
def _committed(table: Table, engine: Engine) -> bool:
    """An engine that chooses its own chunks goes on with those that it has begun."""
    first = table.requests[table.lists[CHUNKED, 0]]
    return engine.admit_only > 0 and table.sizes[CHUNKED] > 0 and first.resident


@inlined
def _cap_ms(table: Table, engine: Engine, pace: Pace, catching_up: bool) -> float:
    """The longest prefill that lets the next arrival meet the tightest TTFT SLO of late."""
    totals = table.totals[0]
    cap = totals.tightest_ttft_ms / STEPS_AHEAD - pace.fixed_ms
    if totals.arrivals <= FIRST_ARRIVALS and table.sizes[PREFILLS] == 1:
        cap = 0.0
    cap = max(cap, SHORT_STEP[0], SHORT_STEP[1] * (engine.prefill_fixed + engine.per_chunk))
    if catching_up and pace.end_to_end:
        cap = min(cap, CATCH_UP_PREFILL * (pace.fixed_ms + engine.per_chunk))
    return cap + LAG_SHARE * totals.lag_ms
