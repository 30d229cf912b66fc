"""Iterated local search, from the best plan so far. It runs on the CPU."""

from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem, Sweep

from gpusa.checks import Array
from gpusa.search import backends, pairs
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort
from gpusa.settings import Settings

ROUNDS, HEAT, PASSES = 20, 0.35, 4  # of a try: its pairs, and its cyclic exchanges
# The share of tries that begin with a new batch, up to this `max_batch`: a wider one upsets more
# than a try can mend. Then the share of the others that begin with a ruin.
INSERTED, INSERTED_SEATS, RUINED = 0.45, 32, 0.5
# A start that pairs have not just cooled gains most from exchanges, so one thread opens with these.
OPENING_PASSES = 12
ENDLESS = 2**40  # tries, where a deadline ends them
TRY_ROUNDS = 50  # of pairs, that take as long as a try
TRIES, MOST_SWEEPS = 4, 8  # after a sweep of at least so many tries, all go on from the best plan
SWEEP_SECONDS = 0.01  # a shorter one loses more by its calls and its last try than it earns
MOST_BATCHES = 1 << 17  # over all threads, since the graph of exchanges takes 1 kB for each
# Past so many batches a graph is fresh memory, and setting it up takes this long for each more.
CACHED_BATCHES, GRAPH_SECONDS = 2048, 7e-7


def pass_rounds(sizes: Sizes) -> float:
    """Rounds of pairs that take as long as a pass of cyclic exchanges."""
    return 4 + 5 / sizes.max_batch


def less_a_graph(sizes: Sizes, effort: Effort) -> Effort:
    """The last graph may be begun just before the deadline, and cannot be cut short."""
    fresh = max(sizes.jobs / sizes.max_batch - CACHED_BATCHES, 0)
    return effort._replace(deadline=effort.deadline and effort.deadline - GRAPH_SECONDS * fresh)


def search(
    problem: Problem,
    starts: Array,
    effort: Effort,
    settings: Settings,
    seed: int,
    cooled: bool,
    inserts: bool = True,
) -> Array:
    """Candidates [P, a few, N], the best of which is no worse than any of `starts`."""
    sizes = Sizes.of(problem)
    rounds = pairs.rounds_in(sizes, effort)
    tries = max(int(rounds / TRY_ROUNDS), 1)
    count = pairs.at_once(sizes, effort, backends.CPU)
    sweeps = max(min(tries // TRIES, int(effort.seconds() / SWEEP_SECONDS), MOST_SWEEPS), 1)
    room = MOST_BATCHES * sizes.max_batch // sizes.all_jobs
    count = max(min(settings.chains or count, count, room), 1)
    most = ENDLESS if effort.deadline else tries // sweeps
    each = _tries(sizes, most, 0 if cooled else OPENING_PASSES, inserts)
    effort = effort if effort.deadline else Effort(0.0, ROUNDS * sweeps)
    for sweep in effort.sweeps(sweeps, 0.0, ~seed):
        starts = cpu.rank(problem, starts, 1)[0].repeat(count, 1)
        cpu.rebuild(problem, starts, each, sweep._replace(begin=HEAT, end=0.0))
        each = each._replace(opening=0)
    if effort.deadline:  # the kernel has spent what its tries left over
        return starts
    left = max(rounds - most * sweeps * TRY_ROUNDS, 0)
    return polished(problem, starts, Effort(0.0, int(left * sizes.jobs / cpu.JOBS_A_MOVE)))


def in_one_call(
    problem: Problem, starts: Array, deadline: float, seed: int, inserts: bool = True
) -> Array:
    """[P, N]: the best of `starts`, after the tries that one thread has time for."""
    best = cpu.rank(problem, starts, 1)[0]
    tries = _tries(Sizes.of(problem), ENDLESS, OPENING_PASSES, inserts)
    cpu.rebuild(problem, best, tries, Sweep(0, deadline, HEAT, 0.0, seed % 2**31))
    return best[:, 0]


def _tries(sizes: Sizes, most: int, opening: int, inserts: bool) -> cpu.Tries:
    seconds = ROUNDS * sizes.jobs / (cpu.JOBS_A_MOVE * CPU_MOVES_A_SECOND)
    inserted = INSERTED if inserts and sizes.max_batch <= INSERTED_SEATS else 0.0
    return cpu.Tries(most, seconds, PASSES, RUINED, inserted, opening)


def polished(problem: Problem, starts: Array, effort: Effort) -> Array:
    """The best of `starts` [P, 1, N], after cyclic exchanges alone."""
    best, passes = cpu.rank(problem, starts, 1)[0], cpu.MOST_PASSES
    if effort.deadline and not effort.seconds():
        cpu.carry_batches(problem, best)
        return best
    if not effort.deadline:
        sizes = Sizes.of(problem)
        passes = min(int(pairs.rounds_in(sizes, effort) / pass_rounds(sizes)), passes)
    cpu.polish(problem, best, passes, effort.deadline)
    return best
