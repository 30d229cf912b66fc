"""Starting orders, in which the prompts that share a long prefix stay together."""

import numpy as np
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence.problem import Problem
from gpusa_kernels.sequence.starts import Groups, order_groups

from gpusa.checks import Array
from gpusa.search.orders import model

KIN = 0.25  # neighbours are of one family if the cheaper could save this share of its work
PART = 8.0  # a family is cut into parts that each have so many times its prefix's work


class Families:
    def __init__(self, problem: Problem) -> None:
        jobs, size = problem.jobs.numpy(), len(problem.jobs)
        work = np.diff(model.ends(problem, np.arange(size)), prepend=0)
        saved = jobs[:, col.WORK] - work
        heads = saved < KIN * np.minimum(jobs[:, col.WORK], np.roll(jobs[:, col.WORK], 1))
        family = heads.cumsum() - 1
        prefix = np.bincount(family, saved * ~heads) / (np.bincount(family) - 1).clip(1)
        large = np.bincount(family, work) > 2 * PART * prefix

        # A large family can afford its prefix more than once, so its urgent jobs go apart.
        urgency = jobs[:, col.DUE] * large[family], jobs[:, col.WORK] * large[family]
        self._jobs = np.lexsort((*urgency[::-1], family))
        own = np.where(heads, (work - prefix[family]).clip(0), work)[self._jobs]
        before = own.cumsum() - own
        before -= before[heads][family]
        part = np.floor(before / (PART * prefix[family] + 1e-9)) * large[family]
        self._group = (heads | (np.diff(part, prepend=0) != 0)).cumsum() - 1

        work = np.diff(model.ends(problem, self._jobs), prepend=0)
        first = np.diff(self._group, prepend=-1) > 0
        work = np.where(first, jobs[self._jobs, col.WORK], work)
        sums, counts = np.bincount(self._group, work), np.bincount(self._group)
        smith = (sums / counts).argsort(kind="stable")
        self._group = smith.argsort()[self._group]
        own_end = work.cumsum()
        group_end = np.r_[(own_end - work)[first][1:], own_end[-1]][first.cumsum() - 1]
        safe = (jobs[:, col.DUE] - 0.25 / jobs[:, col.STEEPNESS])[self._jobs] + group_end - own_end
        deadlines = safe[np.lexsort((safe, self._group))]
        self._groups = Groups(
            np.r_[0, sums[smith].cumsum()], np.r_[0, counts[smith].cumsum()], deadlines
        )

    def order(self, worth: float) -> Array:
        """[N], if a met job is worth so many ms of the total latency."""
        place = order_groups(self._groups, worth).argsort()
        return self._jobs[place[self._group].argsort(kind="stable")]


def resumed(fresh: Array, previous: Array) -> Array:
    """`fresh`, with the jobs that have a place in `previous` [N] put in that order. An arrival has
    -1 there."""
    plan, known = fresh.copy(), previous[fresh] >= 0
    plan[known] = fresh[known][previous[fresh[known]].argsort(kind="stable")]
    return plan
