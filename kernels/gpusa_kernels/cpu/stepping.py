"""The chain of `reference.anneal`, step for step, with incremental scoring."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels import moves
from gpusa_kernels.cpu.chain import (
    Chain,
    allocate,
    load,
    on_time,
    refresh,
    relocate,
    replace,
    shift,
    shift_gain,
    store,
)
from gpusa_kernels.cpu.jit import (
    Array,
    compiled,
    inlined,
    internal,
    mix,
    monotonic,
    signed,
    unsigned,
)
from gpusa_kernels.cpu.scoring import cost, energy, latest
from gpusa_kernels.problem import BASE_MET, BASE_TOTAL, COST_SLOPE, COUNT, MAX_BATCH, PRICE, Sweep

BLOCK = 128  # steps whose random numbers are made together, between looks at the clock
NOISE = -np.log((np.arange(256) + 0.5) / 256)


class Bid(NamedTuple):
    """What a move may spend: it passes if its rise in total < allowance + worth * gain in met."""

    allowance: float
    worth: float
    behind: float  # jobs in the problem plus its price; less `before`, who waits on a batch
    batches: int


@compiled
def anneal_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    batch: Array,
    best: Array,
    heat: Array,
    fields: tuple[int, float, float, float, int],
) -> int:
    """Run this lane's share of the chains in place, one after another. Returns the steps made."""
    steps, deadline, begin, end, seed = fields
    width = 1
    for p in range(len(terms)):
        width = max(width, int(terms[p, MAX_BATCH]))
    chain, draws = allocate(jobs.shape[1], width), np.empty((4, BLOCK), np.uint32)
    left, done = 0.0, 0
    for row in range(lane, heat.size, lanes):
        left += terms[row // heat.shape[1], COUNT]
    for row in range(lane, heat.size, lanes):
        p, c = divmod(row, heat.shape[1])
        if terms[p, COUNT] < 2:
            left -= terms[p, COUNT]
            continue
        now = monotonic()
        until = now + (deadline - now) * terms[p, COUNT] / left if deadline else 0.0
        left -= terms[p, COUNT]
        if deadline and now >= deadline:
            break
        sweep = Sweep(steps, until, begin, end, int(mix(seed + row * moves.ROW_STRIDE)))
        done += _run(
            chain, draws, jobs[p], terms[p], weight, batch[p, c], best[p, c], heat[p, c], sweep
        )
    return done


@internal
def _run(
    chain: Chain,
    draws: Array,
    jobs: Array,
    terms: Array,
    weight: float,
    batch: Array,
    best: Array,
    heat: float,
    sweep: Sweep,
) -> int:
    began = monotonic()
    count, max_batch = int(terms[COUNT]), int(terms[MAX_BATCH])
    batches, own_met, total = load(chain, jobs, count, batch)
    met = terms[BASE_MET] + own_met
    total += terms[BASE_TOTAL] + terms[PRICE] * chain.start[batches]
    behind, worth = count + terms[PRICE], weight * total / max(met, 0.5)
    lowest, unsaved, step = energy(met, total, weight), False, 0
    scales = 0
    while 1 << scales < count:
        scales += 1

    while True:
        if sweep.deadline:
            now = monotonic()
            progress = (now - began) / (sweep.deadline - began) if now < sweep.deadline else 1.0
            block, pace = BLOCK, 0.0
        else:
            progress = step / sweep.steps if sweep.steps else 1.0
            block, pace = min(BLOCK, sweep.steps - step), 1 / max(sweep.steps, 1)
        if progress >= 1:
            break
        for u in range(BLOCK):
            word0, word1 = mix(sweep.seed + 2 * (step + u)), mix(sweep.seed + 2 * (step + u) + 1)
            reach = unsigned(1 << ((word1 >> 8 & 255) * scales >> 8))
            draws[0, u], draws[1, u] = word0, word1
            draws[2, u] = unsigned((word0 >> 16) * count) >> 16
            draws[3, u] = reach + (word1 >> 16 & reach - 1)

        for u in range(unsigned(block)):
            word0, word1, i = draws[0, u], draws[1, u], draws[2, u]
            last = chain.last[chain.owner[i]]
            i = i if word1 >> 2 & 3 else last
            near = abs(int(i) + int(draws[3, u]) * (2 * int(word1 & 1) - 1))
            j = unsigned(near if near < count else abs(2 * count - 2 - near))
            cooling = sweep.begin + (sweep.end - sweep.begin) * (progress + u * pace)
            allowance = total * heat * cooling * cooling * NOISE[unsigned(word0 >> 8 & 255)]
            bid = Bid(allowance, worth, behind, batches)
            kind = int(word0 & 255)
            if max_batch == 1 and kind >= moves.SOLO_SWAP:
                kind = moves.CARRY

            # The best plan is copied only when a move is about to leave it.
            if kind < moves.SWAP:
                passed, rise, gain = _swap(chain, jobs, i, j, bid, best, count * unsaved)
            else:
                passed, rise, gain, batches = _transfer(
                    chain, jobs, i, j, kind, word1 >> 1 & 1, max_batch, bid, best, count * unsaved
                )
            if passed and (rise != 0 or gain != 0):
                total += rise
                met += gain
                worth = weight * total / max(met, 0.5)
                if rise > 0 or gain < 0:
                    unsaved = False
                if (rise < 0 or gain > 0) and energy(met, total, weight) < lowest:
                    lowest, unsaved = energy(met, total, weight), True
        step += block

    store(chain, count, batch)
    store(chain, count * unsaved, best)
    return step


@inlined
def _bystanders(
    chain: Chain,
    span: tuple[int, int, int],
    near: float,
    far: float,
    skip: tuple[int, int],
    gain: int,
    rise: float,
    bid: Bid,
) -> tuple[bool, int]:
    """Add to `gain` the effect of shifting one run of places by `near` and the rest by `far`.

    Gains are counted before losses, so that counting can stop as soon as the move has failed.
    """
    need = (rise - bid.allowance) / max(bid.worth, 1e-30)
    for turn in range(4):
        by, first, stop = (far, span[1], span[2]) if turn & 1 else (near, span[0], span[1])
        if by < 0 if turn < 2 else by > 0 and gain > need:
            gain += shift_gain(chain, first, stop, by, skip, need - gain)
    return gain > need, gain


@inlined
def _swap(
    chain: Chain, jobs: Array, i: int, j: int, bid: Bid, best: Array, unsaved: int
) -> tuple[bool, float, int]:
    """Try a swap, and make it if it passes. Returns (passed, rise in total, gain in met)."""
    a, b = chain.owner[i], chain.owner[j]
    size_a, size_b = float(chain.size[a]), float(chain.size[b])
    at_a, at_b = int(chain.place[a]), int(chain.place[b])
    rest_a = chain.second[a] if cost(jobs, i, size_a) >= chain.length[a] else chain.length[a]
    rest_b = chain.second[b] if cost(jobs, j, size_b) >= chain.length[b] else chain.length[b]
    grow_a = max(rest_a, cost(jobs, j, size_a)) - chain.length[a]
    grow_b = max(rest_b, cost(jobs, i, size_b)) - chain.length[b]
    rise = (
        grow_a * (bid.behind - chain.before[at_a + 1])
        + grow_b * (bid.behind - chain.before[at_b + 1])
        + (jobs[j, COST_SLOPE] - jobs[i, COST_SLOPE]) * (size_a - size_b)
    )
    if (a == b) | (rise >= bid.allowance + moves.CREDIT * bid.worth):
        return False, 0.0, 0

    near, far = grow_a if at_a < at_b else grow_b, grow_a + grow_b
    start_a = chain.start[at_a] + (near if at_a > at_b else 0.0)
    start_b = chain.start[at_b] + (near if at_b > at_a else 0.0)
    seat_a, seat_b = chain.seat[i], chain.seat[j]
    gain = int(start_a <= latest(jobs, j, size_a)) - int(start_a <= chain.due[a, seat_a])
    gain += int(start_b <= latest(jobs, i, size_b)) - int(start_b <= chain.due[b, seat_b])
    if (near >= 0) & (far >= 0) & (rise >= bid.allowance + gain * bid.worth):
        return False, 0.0, 0
    span = min(at_a, at_b) + 1, max(at_a, at_b) + 1, bid.batches
    shifted = (near != 0) | (far != 0)
    if shifted:
        passed, gain = _bystanders(chain, span, near, far, (-1, -1), gain, rise, bid)
        if not passed:
            return False, 0.0, 0

    if (rise > 0) | (gain < 0):
        store(chain, unsaved, best)
    if shifted:
        shift(chain, span[0], span[1], near)
        shift(chain, span[1], span[2], far)
        chain.start[bid.batches] += far
    replace(chain, jobs, a, seat_a, j)
    replace(chain, jobs, b, seat_b, i)
    return True, rise, gain


@inlined
def _measure(jobs: Array, members: Array, size: int) -> tuple[float, float]:
    """(length, sum of cost slopes) of a batch."""
    length = slopes = 0.0
    for seat in range(unsigned(size)):
        length = max(length, cost(jobs, members[seat], float(size)))
        slopes += jobs[members[seat], COST_SLOPE]
    return length, slopes


@inlined
def _transfer(
    chain: Chain,
    jobs: Array,
    i: int,
    j: int,
    kind: int,
    side: int,
    max_batch: int,
    bid: Bid,
    best: Array,
    unsaved: int,
) -> tuple[bool, float, int, int]:
    """As `_swap` for the moves that take jobs out of i's batch. Also returns the batch count."""
    a, b, batches = chain.owner[i], chain.owner[j], bid.batches
    size_a, at_a = signed(chain.size[a]), signed(chain.place[a])
    joins, carry = kind < moves.PART_JOINS, kind >= moves.ONE_LEAVES
    hosts = int(chain.size[b]) if joins else 0
    target = int(chain.place[b]) + (0 if joins else side)
    if joins and (a == b or hosts == max_batch):
        return False, 0.0, 0, batches

    if carry:
        stay, go, movers = 0, size_a, size_a
        length_a, length_b, rise = 0.0, chain.length[a], 0.0
    else:
        part = moves.ONE_JOINS <= kind < moves.PART_LEAVES
        stay, movers, slopes = 0, 0, 0.0
        for seat in range(chain.size[a]):
            job = chain.member[a, seat]
            goes = (job == i) | (part & (job < i))
            chain.moving[movers] = chain.staying[stay] = job
            slopes += jobs[job, COST_SLOPE] if goes else 0.0
            movers += goes
            stay += not goes
        go = movers + hosts
        if go > max_batch:
            return False, 0.0, 0, batches
        for seat in range(hosts):
            chain.moving[movers + seat] = chain.member[b, seat]
        length_a, slopes_a = _measure(jobs, chain.staying, stay)
        length_b, slopes_b = _measure(jobs, chain.moving, go)
        rise = (slopes_b - slopes - slopes_a) * movers + slopes * (go - size_a)
    if not joins and stay == 0 and at_a <= target <= at_a + 1:
        return False, 0.0, 0, batches

    later, beyond = target > at_a, target + joins
    grow_a, grow_b = length_a - chain.length[a], length_b - (chain.length[b] if joins else 0.0)
    rise += (
        movers * (chain.start[target] - chain.start[at_a])
        + grow_a * (bid.behind - chain.before[at_a + 1] + (movers if later else 0))
        + grow_b * (bid.behind - chain.before[beyond] - (0 if later else movers))
    )
    if rise >= bid.allowance + (moves.CREDIT + size_a) * bid.worth:
        return False, 0.0, 0, batches

    near, far = grow_a if later else grow_b, grow_a + grow_b
    span = (at_a + 1, beyond, batches) if later else (beyond, at_a + 1, batches)
    start_a = chain.start[at_a] + (0.0 if later else near)
    start_b = chain.start[target] + (near if later else 0.0)
    gain = -chain.met[a] - (chain.met[b] if joins else 0)
    if carry:
        gain += on_time(chain, a, start_b)
    else:
        for seat in range(stay):
            gain += start_a <= latest(jobs, chain.staying[seat], float(stay))
        for seat in range(go):
            gain += start_b <= latest(jobs, chain.moving[seat], float(go))
    skip = at_a, target if joins else -1
    passed, gain = _bystanders(chain, span, near, far, skip, gain, rise, bid)
    if not passed:
        return False, 0.0, 0, batches

    if (rise > 0) | (gain < 0):
        store(chain, unsaved, best)
    earlier = chain.before[target] - (movers if later else 0)
    for place in range(unsigned(span[0]), unsigned(span[1])):
        chain.before[place] += -movers if later else movers
    shift(chain, span[0], span[1], near)
    shift(chain, span[1], span[2], far)
    chain.start[batches] += far
    if carry:
        b = a
        relocate(chain, at_a, target - later)
    else:
        if not joins:
            b = chain.ids[batches + 1]
            relocate(chain, batches + 1, target)
            batches += 1
        chain.size[a], chain.size[b] = stay, go
        for seat in range(stay):
            chain.member[a, seat] = chain.staying[seat]
        for seat in range(go):
            chain.member[b, seat] = chain.moving[seat]
        if stay:
            refresh(chain, jobs, a)
        else:
            relocate(chain, signed(chain.place[a]), batches)
            batches -= 1
    chain.start[chain.place[b]], chain.before[chain.place[b]] = start_b, earlier
    refresh(chain, jobs, b)
    return True, rise, gain, batches
