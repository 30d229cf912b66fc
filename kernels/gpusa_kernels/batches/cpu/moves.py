"""`reference.single_moves` with incremental scoring, for one chain at a time."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.batches import problem as moves
from gpusa_kernels.batches.cpu.chain import (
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
from gpusa_kernels.batches.cpu.scoring import cost, energy, latest
from gpusa_kernels.batches.problem import COST_SLOPE, Problem
from gpusa_kernels.hashing import CHAIN_STRIDE, mix
from gpusa_kernels.jit import Array, compiled, inlined, internal, signed, unsigned
from gpusa_kernels.parameters import PARAMETERS, Sweep

NOISE = -np.log((np.arange(256) + 0.5) / 256)


class Bid(NamedTuple):
    """What a move may spend: it passes if its rise in total < allowance + worth * gain in met."""

    allowance: float
    worth: float
    behind: float  # all the jobs; less `before`, those that wait for a batch
    batches: int


@compiled
def move_chains(
    first: int, stride: int, problem: Problem, last: Array, best: Array, heat: Array, sweep: Sweep
) -> None:
    """In place. `last` and `best` both come with the starting plans."""
    chain = allocate(len(problem.jobs), problem.max_batch)
    for row in range(first, len(last), stride):
        _run(
            chain,
            problem,
            last[row],
            best[row],
            heat[row],
            sweep,
            mix(sweep.seed + row * CHAIN_STRIDE),
        )


@internal
def _run(
    chain: Chain, problem: Problem, plan: Array, best: Array, heat: float, sweep: Sweep, key: int
) -> None:
    jobs, max_batch, weight, base_met, base_total = problem
    count, scales = len(jobs), 0
    while 1 << scales < count:
        scales += 1
    batches, own_met, total = load(chain, jobs, count, plan)
    met, total = base_met + own_met, base_total + total
    hot = PARAMETERS.temperature * heat**2 / max(met, PARAMETERS.least_met * count)
    worth, lowest, unsaved = weight * total / max(met, 0.5), energy(met, total, weight), False
    pace = (sweep.end - sweep.begin) / max(sweep.steps, 1)

    for step in range(sweep.steps):
        word0, word1 = mix(key + 2 * step), mix(key + 2 * step + 1)
        i = unsigned(signed(word0 >> 16) * count >> 16)
        i = i if word1 >> 2 & 3 else chain.last[chain.owner[i]]
        reach = 1 << signed((word1 >> 8 & 255) * scales >> 8)
        distance = reach + (signed(word1 >> 16) & reach - 1)
        near = abs(signed(i) + distance * (2 * signed(word1 & 1) - 1))
        j = unsigned(near if near < count else abs(2 * count - 2 - near))
        cooling = sweep.begin + pace * step
        allowance = total * hot * cooling * cooling * NOISE[unsigned(word0 >> 8 & 255)]
        bid = Bid(allowance, worth, float(count), batches)
        kind = signed(word0 & 255)
        if max_batch == 1 and kind >= moves.SOLO_SWAP:
            kind = moves.CARRY

        # The best plan is copied only when a move is about to leave it.
        if kind < moves.SWAP:
            passed, rise, gain = _swap(chain, jobs, i, j, bid, best, count * unsaved)
        else:
            passed, rise, gain, batches = _transfer(
                chain,
                jobs,
                i,
                j,
                kind,
                signed(word1 >> 1 & 1),
                max_batch,
                bid,
                best,
                count * unsaved,
            )
        if passed and (rise != 0 or gain != 0):
            met, total = met + gain, total + rise
            worth = weight * total / max(met, 0.5)
            if rise > 0 or gain < 0:
                unsaved = False
            if (rise < 0 or gain > 0) and energy(met, total, weight) < lowest:
                lowest, unsaved = energy(met, total, weight), True

    store(chain, count, plan)
    store(chain, count * unsaved, best)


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
    slot_a, slot_b = chain.slot[i], chain.slot[j]
    gain = int(start_a <= latest(jobs, j, size_a)) - int(start_a <= chain.due[a, slot_a])
    gain += int(start_b <= latest(jobs, i, size_b)) - int(start_b <= chain.due[b, slot_b])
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
    replace(chain, jobs, a, slot_a, j)
    replace(chain, jobs, b, slot_b, i)
    return True, rise, gain


@inlined
def _measure(jobs: Array, members: Array, size: int) -> tuple[float, float]:
    """(length, sum of cost slopes) of a batch."""
    length = slopes = 0.0
    for slot in range(unsigned(size)):
        length = max(length, cost(jobs, members[slot], float(size)))
        slopes += jobs[members[slot], COST_SLOPE]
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
        for slot in range(chain.size[a]):
            job = chain.member[a, slot]
            goes = (job == i) | (part & (job < i))
            chain.moving[movers] = chain.staying[stay] = job
            slopes += jobs[job, COST_SLOPE] if goes else 0.0
            movers += goes
            stay += not goes
        go = movers + hosts
        if go > max_batch:
            return False, 0.0, 0, batches
        for slot in range(hosts):
            chain.moving[movers + slot] = chain.member[b, slot]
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
        for slot in range(stay):
            gain += start_a <= latest(jobs, chain.staying[slot], float(stay))
        for slot in range(go):
            gain += start_b <= latest(jobs, chain.moving[slot], float(go))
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
        for slot in range(stay):
            chain.member[a, slot] = chain.staying[slot]
        for slot in range(go):
            chain.member[b, slot] = chain.moving[slot]
        if stay:
            refresh(chain, jobs, a)
        else:
            relocate(chain, signed(chain.place[a]), batches)
            batches -= 1
    chain.start[chain.place[b]], chain.before[chain.place[b]] = start_b, earlier
    refresh(chain, jobs, b)
    return True, rise, gain, batches
