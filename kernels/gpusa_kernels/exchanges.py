"""Cyclic exchanges in many groups of one plan's batches at once, in plain torch.

A round cuts the batches into groups of like length. Within one, an *arc* is the best job for a
batch to hand to another, which hands on one of its own. A free seat moves as a job of no cost
would. Bellman-Ford finds cycles of arcs that gain, and these share no batch, so all are made.
Start times stand still within a round, so a plan may also get worse.

Some rounds instead group the batches by running order, and carry them to better places.
"""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels import moves
from gpusa_kernels import problem as col
from gpusa_kernels.moves import GROUP, LEAST_GAIN, NO_ARC, mix
from gpusa_kernels.problem import Problem, Sweep, progress_of
from gpusa_kernels.seating import Jobs, by_cost, columns, lay_out, on_time, scores


class Groups(NamedTuple):
    """Each is [group, batch, seat or 1, 1]. The last axis is for the batch that an arc goes to."""

    real: Tensor  # false where a group reaches past the plan
    seats: Tensor
    job: Jobs
    size: Tensor
    length: Tensor
    start: Tensor
    behind: Tensor


class Prices(NamedTuple):
    """In units."""

    total: Tensor
    met: Tensor


def exchange(problem: Problem, seats: Tensor, sweep: Sweep) -> tuple[Tensor, Tensor, int]:
    """As `repartition`, but with no heat."""
    seats, (met, total) = seats.clone(), scores(problem, seats).clamp(min=col.TINY).unbind(-1)
    least_met = moves.LEAST_MET * problem.terms[:, col.COUNT, None]
    scale = moves.UNITS * met.maximum(least_met) / (max(problem.weight, 1) * total)
    worth = scale * problem.weight * total / met.clamp(min=0.5)
    began, done = time.monotonic(), 0
    while progress_of(sweep, done, began) < 1:
        for row in range(met.numel()):
            p, c = divmod(row, met.shape[1])
            counter = mix(mix(sweep.seed + row * moves.ROW_STRIDE) + done)
            plan = problem.jobs[p], problem.terms[p], seats[p, c]
            _round(*plan, Prices(scale[p, c], worth[p, c]), counter)
        done += 1
    return seats, scores(problem, seats), done


def _round(jobs: Tensor, terms: Tensor, seats: Tensor, prices: Prices, counter: int) -> None:
    """In place."""
    count, none, device = len(seats), len(jobs), seats.device
    carries = mix(counter) >> 8 & 255 < moves.CARRYING
    offset = mix(counter) % GROUP if count > GROUP else 0
    rank = torch.arange(-offset, count + -(count + offset) % GROUP, device=device).view(-1, GROUP)
    real, rank = (rank >= 0) & (rank < count), rank.clamp(0, count - 1)
    k = rank if carries else by_cost(seats, none)[rank]
    rows, batches = seats[k].where(real[..., None], none)[..., None], lay_out(jobs, terms, seats)
    state = ((column[k] * real[..., None])[..., None] for column in batches[:4])
    groups = Groups(real[..., None, None], rows, columns(jobs, rows), *state)
    if carries:
        seats[k.gather(1, _places(groups, prices))[real]] = rows[real][..., 0]
        return
    costliest_only = (mix(counter + 1 + k) & 255 < moves.COSTLIEST_ONLY)[..., None, None]
    price, seat = _arcs(groups, costliest_only, terms[col.MAX_BATCH], prices)
    parent, trades = _cycles(price)
    group, own = trades.nonzero(as_tuple=True)
    giver, out = parent[group, own], seat[group, parent[group, own], own]
    leaving = torch.zeros_like(parent).index_put_((group, giver), out)[group, own]
    seats[k[group, own], leaving] = rows[group, giver, out, 0]
    seats[:] = seats.sort(-1).values


def _across(column: Tensor) -> Tensor:
    return column.transpose(1, 3)


def _whole(price: Tensor) -> Tensor:
    return price.clamp(-NO_ARC, NO_ARC).ceil().long()


def _arcs(
    groups: Groups, costliest_only: Tensor, max_batch: Tensor, prices: Prices
) -> tuple[Tensor, Tensor]:
    """(the price, the seat that moves) [group, from, to]."""
    _, seats, job, size, length, start, behind = groups
    seat = torch.arange(seats.shape[2], device=seats.device)[:, None]
    fixed, slope, last = job[col.COST], job[col.COST_SLOPE], seat == size - 1
    rest = ((fixed + slope * size) * ~(costliest_only & last)).amax(2, keepdim=True)
    met = on_time(job, size, start)

    cost = fixed + slope * _across(size)
    total = slope * (_across(size) - size)
    total += _across(behind) * (cost.maximum(_across(rest)) - _across(length))
    lost = met - on_time(job, _across(size), _across(start))

    # A free seat that moves makes its old batch one job larger, and its new one a job smaller.
    each = start + (slope * (1 + behind * last)).sum(2, keepdim=True)
    free = seat == size
    total = total + free * (each - _across(each))
    lost = lost + free * (met - on_time(job, size + 1, start)).sum(2, keepdim=True)

    offered = torch.where(costliest_only, last, (seat < size) | free & (size < max_batch))
    offered = offered & (size > 0) & (_across(size) > 0)
    offered &= ~torch.eye(GROUP, dtype=torch.bool, device=seats.device)[:, None]
    return _whole(prices.total * total + prices.met * lost).where(offered, NO_ARC).min(2)


def _cycles(price: Tensor) -> tuple[Tensor, Tensor]:
    """(the batch that each gets a job from, whether it is on a cycle) [group, batch]."""
    own = torch.arange(GROUP, device=price.device).expand(len(price), -1)
    label, parent = own * 0, own
    for _ in range(moves.SWEEPS):
        offer, giver = (label[..., None] + price).where(price < NO_ARC, 0).min(1)
        falls = offer + LEAST_GAIN <= label
        label, parent = offer.where(falls, label), giver.where(falls, parent)
    ancestor = parent
    for _ in range(GROUP.bit_length() - 1):
        ancestor = ancestor.gather(1, ancestor)
    return parent, (ancestor[..., None] == own[:, None]).any(1) & (parent != own)


def _places(groups: Groups, prices: Prices) -> Tensor:
    """Where in its group each batch goes [group, batch]. Each has a best carry, which is made if
    no better one overlaps it."""
    real, _, job, size, length, start, _ = groups
    place = torch.arange(GROUP, device=real.device)
    way, met = (place - place[:, None]).sign()[:, None], on_time(job, size, start)

    # What a batch pays when another passes it, and so what each carry costs those that it passes.
    lost = (met - on_time(job, size, start + way * _across(length))).sum(2, keepdim=True)
    total = way * (size * _across(length) - _across(size) * length)
    passed = _across(_whole(prices.total * total + prices.met * lost))
    price = (passed * (way > 0)).cumsum(3) + (passed * (way < 0)).flip(3).cumsum(3).flip(3)
    there = _across(start) + (way > 0) * (_across(length) - length)
    price += _whole(prices.met * (met - on_time(job, size, there)).sum(2, keepdim=True))
    price, target = price.where(real & _across(real) & (way != 0), 0)[:, :, 0].min(2)

    low, high, key = target.minimum(place), target.maximum(place), price * GROUP + place
    overlap = (low[:, None] <= high[..., None]) & (low[..., None] <= high[:, None])
    made = (price < 0) & ~(overlap & (key[:, None] < key[..., None])).any(2)
    within = (low[..., None] <= place) & (place <= high[..., None])
    step = (target - place)[..., None]
    shift = torch.where(way[:, 0] == 0, step, within * -step.sign())
    return place + (shift * made[..., None]).sum(1)
