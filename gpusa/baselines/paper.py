"""Algorithm 1 of Huang et al. (arXiv 2504.14966), mended as docs/algorithm.md lists."""

import math
import random
from collections.abc import Callable

import numpy as np

from gpusa import checks, latency
from gpusa.baselines import heuristics
from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, make_plan
from gpusa.queue import Queue
from gpusa.search import costs

THRESHOLD, DECAY = 20.0, 0.95
SCALE = 1e-3  # energy is -log G, and a temperature T counts as T * SCALE / N

Batches = list[list[int]]


def classic(
    queue: Queue,
    model: LatencyModel | str,
    max_batch: int,
    *,
    seed: int = 0,
    initial_temperature: float = 500.0,
    iterations: int = 100,
) -> Plan:
    """One chain in Python that rescores the whole plan at each move."""
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    temperature = checks.real("initial_temperature", initial_temperature, 0, 1e9)
    iterations = checks.whole("iterations", iterations, 0)
    count, rng = len(queue), random.Random(seed)
    max_batch = costs.batch_limit(max_batch, count)
    shortest = heuristics.sjf(queue, model, max_batch)
    if count < 2 or (max_batch == 1 and shortest.attainment == 1):
        return shortest
    jobs = costs.job_table(queue._columns, model, max_batch)
    energy_of = scorer(jobs, float(queue._columns.waited_ms.sum()))
    arrival = heuristics.fcfs(queue, model, max_batch)
    best = batches = min(shortest.batches(), arrival.batches(), key=energy_of)
    lowest = energy = energy_of(batches)

    while temperature >= THRESHOLD:
        for _ in range(iterations):
            trial = neighbour(batches, max_batch, rng)
            if trial is batches:
                continue
            rise = (new := energy_of(trial)) - energy
            if rise <= 0 or rng.random() < math.exp(-rise * count / (temperature * SCALE)):
                batches, energy = trial, new
                if energy < lowest:
                    best, lowest = batches, energy
        temperature *= DECAY
    return make_plan(queue._columns, jobs, np.concatenate(best), np.array(list(map(len, best))))


def scorer(jobs: Array, waited_ms: float) -> Callable[[Batches], float]:
    """A function from batches to -log G, give or take a constant."""
    tables: dict[int, tuple[list[float], list[float]]] = {}

    def energy(batches: Batches) -> float:
        start, met, total = 0.0, 0, waited_ms
        for batch in batches:
            if (size := len(batch)) not in tables:
                tables[size] = (
                    costs.cost(jobs, size).tolist(),
                    costs.latest_start(jobs, size).tolist(),
                )
            cost, latest = tables[size]
            length = 0.0
            for row in batch:
                total += start + cost[row]
                met += start <= latest[row]
                if cost[row] > length:
                    length = cost[row]
            start += length
        return math.log(total / max(met, 1e-9))

    return energy


def neighbour(batches: Batches, max_batch: int, rng: random.Random) -> Batches:
    """Squeeze a request into the batch before, delay it to the next, or swap two.

    Returns `batches` itself if the drawn move is not possible.
    """
    move, source = rng.randrange(3), rng.randrange(len(batches))
    target = rng.randrange(len(batches)) if move == 2 else source + 2 * move - 1
    trial = [*batches, []]
    if target in (-1, source) or (move < 2 and len(trial[target]) == max_batch):
        return batches
    one, other = trial[source], trial[target] = trial[source][:], trial[target][:]
    if move == 2:
        one.append(other.pop(rng.randrange(len(other))))
    other.append(one.pop(rng.randrange(len(batches[source]))))
    return [batch for batch in trial if batch]
