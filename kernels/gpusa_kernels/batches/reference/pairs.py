"""Pair resampling, which makes many moves of one plan at once.

A round pairs off all the batches, and reassigns each pair's jobs. One batch gets the costliest job.
The other, the *short* one, takes the jobs that gain most by it among those up to a cut in cost
order, and the cut is drawn from the Boltzmann distribution over all cuts. Two options compete: the
pair as it is, and one with the roles flipped or with other sizes.

Pairs are independent because start times are held fixed within a round: a batch pays for its length
by the jobs behind it. While a chain is hot, deadlines and limits on size are soft, so that a job
that is nearly met draws its batch on.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels.batches import problem as col
from gpusa_kernels.batches.problem import LEVELS, MET_LEVELS, Problem
from gpusa_kernels.batches.reference.scoring import Jobs, layout, renumber, slack
from gpusa_kernels.hashing import CHAIN_STRIDE, mix_any
from gpusa_kernels.parameters import PARAMETERS, Sweep


class Batches(NamedTuple):
    """Of C plans. A round changes the first three in place."""

    slots: Tensor  # [C, B, max_batch] int32: each batch's jobs in rising order, and then N
    size: Tensor  # [C, B]; a batch may be empty
    length: Tensor  # [C, B]
    hot: Tensor  # [C]: the temperature at a heat of 1, in ms of total latency
    quantum: Tensor  # [C]: the ms that a level stands for
    heat: Tensor  # [C]


class Round(NamedTuple):
    pairs: Tensor  # [C, P, 2] batches
    start: Tensor  # [C, B]
    behind: Tensor  # [C, B]: the jobs that wait for each batch
    cooling: float
    seed: int
    number: int


def resample_pairs(problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep) -> Tensor:
    """Run `sweep.steps` rounds on `plans` [C, N] at `heat` [C]."""
    return run_rounds(problem, plans, heat, sweep, _reassign)


def run_rounds(
    problem: Problem,
    plans: Tensor,
    heat: Tensor,
    sweep: Sweep,
    reassign: Callable[[Problem, Batches, Round], None],
) -> Tensor:
    (chains, count), batches = plans.shape, _gather(problem, plans, heat)
    index = torch.arange(batches.size.shape[1], device=plans.device)
    for number in range(sweep.steps):
        word = mix_any(sweep.seed + number)
        order = index.expand(chains, -1)
        if word & 255 >= col.BY_TIME:
            costliest = batches.slots.gather(-1, (batches.size.long() - 1).clamp(min=0)[..., None])
            order = costliest[..., 0].argsort(stable=True)
        start = batches.length.cumsum(-1) - batches.length
        cooling = sweep.begin + (sweep.end - sweep.begin) * number / sweep.steps
        pairs = order[:, _places(word, len(index)).to(plans.device, non_blocking=True)]
        times = start, count - batches.size.cumsum(-1)
        reassign(problem, batches, Round(pairs, *times, cooling, sweep.seed, number))
    numbers = index[:, None].expand_as(batches.slots).flatten(1)
    plans = numbers.new_empty(chains, count + 1).scatter_(
        -1, batches.slots.flatten(1).long(), numbers
    )
    return renumber(plans[:, :count], len(index))


def _places(word: int, count: int) -> Tensor:
    """[P, 2]: places at one distance in the round's order form the pairs."""
    reach = 1 << (word >> 8 & 3)
    distance = (reach + (word >> 10 & reach - 1) - 1) % (count // 2) + 1
    first = torch.arange(count - distance)
    first = first[(first + (word >> 16)) // distance % 2 == 0]
    return torch.stack((first, first + distance), -1)


def _gather(problem: Problem, plans: Tensor, heat: Tensor) -> Batches:
    (chains, count), rows = plans.shape, col.slots_for(int(plans.max()) + 1)
    timed, (numbers, jobs) = layout(problem, plans), plans.long().sort(stable=True)
    zeros, ones = problem.jobs.new_zeros(chains, rows), torch.ones_like(timed.size)
    size = zeros.scatter_add(-1, numbers, ones)
    cost = problem.jobs[:, col.COST] + problem.jobs[:, col.COST_SLOPE] * timed.size
    length = zeros.scatter_reduce(-1, plans.long(), cost, "amax")
    place = (ones.cumsum(-1) - 1 - (size.cumsum(-1) - size).gather(-1, numbers)).long()
    slots = plans.new_full((chains, rows * problem.max_batch), count)
    slots.scatter_(-1, numbers * problem.max_batch + place, jobs.int())
    total, met = timed.total.clamp(min=col.TINY), timed.met
    hot = PARAMETERS.temperature * total / met.clamp(min=PARAMETERS.least_met * count)
    quantum = max(problem.weight, 1) * total / met.clamp(min=0.5) / MET_LEVELS
    return Batches(slots.view(chains, rows, -1), size, length, hot, quantum, heat)


def _reassign(problem: Problem, batches: Batches, now: Round) -> None:
    """Each tensor here is [C, P, 1], or [C, P, 2 * max_batch] for the jobs of the pairs."""
    none, width = len(problem.jobs), problem.max_batch
    chain = torch.arange(len(now.pairs), device=now.pairs.device)[:, None, None]
    members = batches.slots[chain, now.pairs]
    pool = members.flatten(2).sort().values.long()
    count = (pool < none).sum(-1, keepdim=True)
    costliest = members.where(members < none, -1).amax(-1)
    short, long = now.pairs.gather(-1, costliest.argsort(stable=True)).split(1, -1)
    size = batches.size[chain, short].long()

    words = mix_any(mix_any(mix_any(now.seed + chain * CHAIN_STRIDE) + now.number) + 1 + pool)
    draw = mix_any(words.gather(-1, (count - 1).clamp(min=0)))
    least, most = (count - width).clamp(min=0), (count - 1).clamp(0, width)
    sizes = torch.cat((least, most, least + ((draw >> 16) * (most - least + 1) >> 16), size), -1)
    other = sizes.gather(-1, draw >> 1 & 3)
    flip = (draw & 1 == 1) | (other == size)
    options = (short, long, size), (long.where(flip, short), short.where(flip, long), other)

    job = torch.cat((problem.jobs, _late_job(problem.jobs)))[pool].unbind(-1)
    (stay, kept), (change, changed) = (
        _best_cut(problem, batches, now, (job, count, words), option, words >> 8 + 8 * k)
        for k, option in enumerate(options)
    )
    changes = (change < stay) & (count > 1)
    takes, flip = changed.where(changes, kept), flip & changes
    for rows, own in ((long.where(flip, short), takes), (short.where(flip, long), ~takes)):
        own, at = own & (pool < none), (chain[..., 0], rows[..., 0])
        new_size = own.sum(-1, keepdim=True)
        batches.slots[at] = pool.where(own, none).sort().values[..., :width].int()
        batches.size[at] = new_size[..., 0].to(batches.size)
        batches.length[at] = ((job[col.COST] + job[col.COST_SLOPE] * new_size) * own).amax(-1)


def _late_job(jobs: Tensor) -> Tensor:
    """An empty slot is a job of no cost that is never on time."""
    job = jobs.new_zeros(1, col.JOB_COLUMNS)
    job[0, col.MIN_SIZE] = col.FOREVER
    return job


def _best_cut(
    problem: Problem,
    batches: Batches,
    now: Round,
    pool: tuple[Jobs, Tensor, Tensor],
    option: tuple[Tensor, Tensor, Tensor],
    cut_words: Tensor,
) -> tuple[Tensor, Tensor]:
    """(The energy of one option at its best cut, the short batch's jobs as a mask)."""
    (job, count, words), (short, long, few) = pool, option
    chain = torch.arange(len(short), device=short.device)[:, None, None]
    rest, place = count - few, torch.arange(words.shape[-1], device=words.device)
    heat, quantum = batches.heat[chain] * now.cooling, batches.quantum[chain]
    temperature, slopes = batches.hot[chain] * heat, job[col.COST_SLOPE]
    starts = now.start[chain, short], now.start[chain, long]
    mean_slope = slopes.sum(-1, keepdim=True) / count.clamp(min=1)

    def levels(size: Tensor, start: Tensor) -> Tensor:
        """How nearly each job is on time there."""
        soon = 0.5 + slack(job, size, start) / (PARAMETERS.deadline_softness * heat * start + 1)
        fits = 1 + (job[col.MAX_SIZE] - size) / (PARAMETERS.size_softness * heat * count + 1)
        met = soon.clamp(0, 1) * fits.clamp(0, 1) * (job[col.MIN_SIZE] <= size)
        return (met * MET_LEVELS * min(problem.weight, 1) + 0.5).floor()

    early, late = levels(few, starts[0]), levels(rest, starts[1])
    noise = temperature * ((words & 255) - 127.5) / 256
    level = early - late + ((slopes - mean_slope) * (rest - few) + noise) / quantum
    level = (LEVELS / 2 + 0.5 + level).clamp(1, LEVELS - 1).long()

    # For each cut, the sum of the `few` highest levels up to it.
    reached = (level[..., None] > torch.arange(LEVELS, device=level.device)).cumsum(-2)
    kept = reached.minimum(few[..., None]).sum(-1)
    joins = reached.gather(-1, level[..., None] - 1)[..., 0] <= few
    length = ((job[col.COST] + slopes * few) * joins).cummax(-1).values
    longest = (job[col.COST] + slopes * rest).amax(-1, keepdim=True)

    # The earlier batch's growth also delays whoever joins the later one.
    joined = rest - batches.size[chain, long]
    price_short = now.behind[chain, short] + (short < long) * joined
    price_long = now.behind[chain, long] - (long < short) * joined
    energy = few * (starts[0] + few * mean_slope) + rest * (starts[1] + rest * mean_slope)
    energy = energy + price_long * (longest - batches.length[chain, long])
    energy = energy + price_short * (length - batches.length[chain, short])
    energy += quantum * (LEVELS // 2 * few - kept - late.sum(-1, keepdim=True))
    energy += temperature * (-(((cut_words & 255).to(energy) + 0.5) / 256).log()).log()  # Gumbel
    cuts = torch.where(few > 0, joins & (place >= few - 1) & (place < count - 1), place == 0)
    lowest, last = energy.where(cuts, col.FOREVER).min(-1, keepdim=True)
    rank = (level * (place <= last)).argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return lowest, rank < few
