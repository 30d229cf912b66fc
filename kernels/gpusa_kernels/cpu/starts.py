"""Cost order in even batches, which the builders of starting plans measure themselves by."""

from typing import NamedTuple

from gpusa_kernels.cpu.jit import Array, allocating, unsigned
from gpusa_kernels.cpu.scoring import energy, on_time, score_plan
from gpusa_kernels.problem import BASE_MET, COUNT, FOREVER, MAX_BATCH

# Under overload cost order meets few jobs, so each seems worth much. Yet the time before their
# deadlines is scarce, and a long job that runs early takes it from many short ones. So the worth of
# running one early falls with a power of the room, and a weight above 1 counts for less.
LEAST_POWER, POWER_A_SEAT, MOST_POWER = 1.35, 0.045, 2.3
USUAL_MET, LEAST_ROOM = 0.7, 0.04


class EvenCut(NamedTuple):
    size: int
    worth: float  # of a met job, in total latency
    room: float  # the share met of the jobs that could be, over USUAL_MET, and at most 1
    early_worth: float  # of a job that is met by running it early


@allocating
def even_cut(jobs: Array, terms: Array, weight: float, batch: Array) -> EvenCut:
    """Cost order at the best single batch size."""
    count, size = int(terms[COUNT]), int(terms[MAX_BATCH])
    lowest, best, worth, own_met, misses = FOREVER, size, 0.0, 0.0, 0
    while size and misses < 2:
        for i in range(count):
            batch[i] = unsigned(i) // unsigned(size)
        met, total = score_plan(jobs, terms, batch)
        misses += 1
        if energy(met, total, weight) < lowest:
            lowest, misses = energy(met, total, weight), int(met > 0)
            best, worth, own_met = size, weight * total / max(met, 1.0), met - terms[BASE_MET]
        size = size * 2 // 3
    hopeful = 0
    for i in range(unsigned(count)):
        hopeful += on_time(jobs, i, float(best), 0.0)
    room = min(max(own_met / max(USUAL_MET * hopeful, 1.0), LEAST_ROOM), 1.0)
    power = min(LEAST_POWER + POWER_A_SEAT * best, MOST_POWER)
    return EvenCut(best, worth, room, worth * room**power * max(weight, 1.0) ** (room - 1))
