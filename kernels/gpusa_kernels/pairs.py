"""Many moves of one plan at once, in plain torch.

A round pairs off all the batches, and deals each pair's jobs anew. One gets the costliest job.
The other, the *short* one, takes the jobs that gain most by it among those up to a cut in cost
order, and the cut is drawn from the Boltzmann distribution over all cuts. Two options compete: the
pair as it is, and one with the roles flipped or other sizes.

Pairs are independent because start times stand still within a round: a batch pays for its length
by the jobs behind it. While a chain is hot, deadlines and limits on size are soft, so that a job
that is nearly met draws its batch on.

A chain's heat is 1 to search afresh, and less to keep what a start has found.
"""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels import moves
from gpusa_kernels import problem as col
from gpusa_kernels.moves import LEVELS, MET_LEVELS, mix
from gpusa_kernels.problem import Problem, Sweep, progress_of
from gpusa_kernels.seating import Batches, by_cost, columns, lay_out, on_time, scores, slack


class Prices(NamedTuple):
    temperature: Tensor
    quantum: Tensor  # of the total, that a level stands for
    met_levels: float
    softness: Tensor
    size_softness: Tensor
    at_risk: Tensor  # the worth of a job that is just on time, in the shadow price


def repartition(
    problem: Problem, seats: Tensor, heat: Tensor, sweep: Sweep, shadow: bool = False
) -> tuple[Tensor, Tensor, int]:
    """Run the chains `seats` [P, C, batches, width] at `heat` [P, C]; a step is a round.
    With `shadow`, which Triton lacks, a batch also pays for the later jobs that are just on time.

    Returns their last plans, those plans' (met, total) [P, C, 2], and the rounds that each made.
    """
    seats, chains = seats.clone(), [divmod(row, heat.shape[1]) for row in range(heat.numel())]
    met, total = scores(problem, seats).unbind(-1)
    quantum = max(problem.weight, 1) * total.clamp(min=col.TINY) / met.clamp(min=0.5) / MET_LEVELS
    hot = moves.HOT * total / met.maximum(moves.LEAST_MET * problem.terms[:, col.COUNT, None])
    (low, high), jobs = moves.CROWDED, problem.terms[:, col.COUNT, None]
    crowding = ((jobs / seats.shape[2] ** 2 - low) / (high - low)).clamp(0, 1)
    at_risk = shadow * moves.SHADOW * crowding * problem.weight * total / met.clamp(min=0.5)
    began, done = time.monotonic(), 0
    while (progress := progress_of(sweep, done, began)) < 1:
        cooling = heat * (sweep.begin + (sweep.end - sweep.begin) * progress)
        for row, (p, c) in enumerate(chains):
            softness = moves.SOFTNESS * cooling[p, c], moves.SIZE_SOFTNESS * cooling[p, c]
            met_levels = MET_LEVELS * min(problem.weight, 1)
            prices = Prices(
                hot[p, c] * cooling[p, c], quantum[p, c], met_levels, *softness, at_risk[p, c]
            )
            counter = mix(mix(sweep.seed + row * moves.ROW_STRIDE) + done)
            _round(problem.jobs[p], problem.terms[p], seats[p, c], prices, counter)
        done += 1
    return seats, scores(problem, seats), done


def _round(jobs: Tensor, terms: Tensor, seats: Tensor, prices: Prices, counter: int) -> None:
    """In place. Batches at one distance in the round's order form the pairs."""
    (count, width), none, word = seats.shape, len(jobs), mix(counter)
    index = torch.arange(count, device=seats.device)
    costliest = seats.where(seats < none, -1).amax(-1)
    order = index if (word & 255) < moves.BY_TIME else by_cost(seats, none)
    reach = 1 << (word >> 8 & 3)
    distance = (reach + (word >> 10 & reach - 1) - 1) % max(count // 2, 1) + 1
    leads = ((index + (word >> 16)) // distance % 2 == 0) & (index + distance < count)
    a, b = order[index[leads]], order[index[leads] + distance]

    pool = torch.cat((seats[a], seats[b]), -1).sort(-1).values.long()
    busy = pool[:, 1] < none
    a, b, pool = a[busy], b[busy], pool[busy]
    short, long = a.where(costliest[a] < costliest[b], b), b.where(costliest[a] < costliest[b], a)
    batches, words = lay_out(jobs, terms, seats), mix(counter + 1 + pool)
    batches = batches._replace(behind=batches.behind + _shadows(jobs, seats, batches, prices))
    jobs_in, size = (pool < none).sum(-1, keepdim=True), batches.size[short]

    draw, max_batch = mix(words.gather(-1, jobs_in - 1)), terms[col.MAX_BATCH].long()
    least, most = (jobs_in - max_batch).clamp(min=0), (jobs_in - 1).minimum(max_batch)
    sizes = torch.cat((least, most, least + ((draw >> 16) * (most - least + 1) >> 16), size), -1)
    other = sizes.gather(-1, draw >> 1 & 3)
    flip = ((draw & 1 == 1) | (other == size))[:, 0]
    options = (short, long, size), (long.where(flip, short), short.where(flip, long), other)
    job = columns(jobs, pool)
    (stay, kept), (change, changed) = (
        _best_cut(job, jobs_in, words, words >> 8 + 8 * k, batches, option, prices)
        for k, option in enumerate(options)
    )
    changes = change < stay
    takes, flip = changed.where(changes, kept), flip & changes[:, 0]
    for rows, own in ((long.where(flip, short), takes), (short.where(flip, long), ~takes)):
        seats[rows] = pool.where(own, none).sort(-1).values[:, :width].to(seats.dtype)


def _shadows(jobs: Tensor, seats: Tensor, batches: Batches, prices: Prices) -> Tensor:
    """[batches, 1]: the SLOs that each one's growth puts at risk, as so many jobs behind it."""
    job, window = columns(jobs, seats), moves.JUST_ON_TIME * batches.start
    there = job, batches.size, batches.start
    tight = (on_time(*there) * (slack(*there) < window)).sum(-1, keepdim=True)
    own = (prices.at_risk * tight / (window + col.TINY)).clamp(max=moves.MOST_SHADOW * len(jobs))
    return own.flip(0).cumsum(0).flip(0) - own


def _best_cut(
    job: tuple[Tensor, ...],
    count: Tensor,
    words: Tensor,
    cut_words: Tensor,
    batches: Batches,
    option: tuple[Tensor, Tensor, Tensor],
    prices: Prices,
) -> tuple[Tensor, Tensor]:
    """(the energy [pairs, 1] of one option at its best cut, the short batch's jobs as a mask)."""
    short, long, few = option
    rest, place = count - few, torch.arange(words.shape[1], device=words.device)
    slopes, starts = job[col.COST_SLOPE], (batches.start[short], batches.start[long])
    mean_slope = slopes.sum(-1, keepdim=True) / count

    def levels(size: Tensor, start: Tensor) -> Tensor:
        soon = (0.5 + slack(job, size, start) / (prices.softness * start + 1)).clamp(0, 1)
        fits = (1 + (job[col.MAX_SIZE] - size) / (prices.size_softness * count + 1)).clamp(0, 1)
        return (soon * fits * (job[col.MIN_SIZE] <= size) * prices.met_levels + 0.5).floor()

    early, late = levels(few, starts[0]), levels(rest, starts[1])
    noise = prices.temperature * ((words & 255) - 127.5) / 256
    level = early - late + ((slopes - mean_slope) * (rest - few) + noise) / prices.quantum
    level = (LEVELS / 2 + 0.5 + level).clamp(1, LEVELS - 1).long()

    # For each cut, the sum of the `few` highest levels up to it.
    reached = (level[..., None] > torch.arange(LEVELS, device=level.device)).cumsum(1)
    kept = reached.minimum(few[..., None]).sum(-1)
    joins = reached.gather(-1, level[..., None] - 1)[..., 0] <= few
    length = ((job[col.COST] + slopes * few) * joins).cummax(-1).values
    longest = (job[col.COST] + slopes * rest).amax(-1, keepdim=True)

    # The earlier batch's growth also delays whoever joins the later one.
    price_short = batches.behind[short] + (short < long)[:, None] * (rest - batches.size[long])
    price_long = batches.behind[long] + (long < short)[:, None] * (few - batches.size[short])
    energy = few * (starts[0] + few * mean_slope) + rest * (starts[1] + rest * mean_slope)
    energy = energy + price_long * (longest - batches.length[long])
    energy = energy + price_short * (length - batches.length[short])
    energy += prices.quantum * (LEVELS // 2 * few - kept - late.sum(-1, keepdim=True))
    energy += prices.temperature * (-(((cut_words & 255).to(energy) + 0.5) / 256).log()).log()
    cuts = torch.where(few > 0, joins & (place >= few - 1) & (place < count - 1), place == 0)
    lowest, last = energy.where(cuts, col.FOREVER).min(-1, keepdim=True)
    rank = (level * (place <= last)).argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return lowest, rank < few
