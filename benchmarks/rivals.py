"""Other ways to plan a queue. Each starts from shortest first and returns its G, or None."""

import math
import random
import time

import numpy as np
import simanneal
from common import MODEL
from gpusa_kernels.batches import problem as col
from ortools.sat.python import cp_model

import gpusa
from gpusa import baselines
from gpusa.baselines import paper
from gpusa.search import costs


def g_of(queue, batches):
    return gpusa.evaluate(queue, MODEL, np.concatenate(batches), [len(b) for b in batches]).item()


class Simanneal(simanneal.Annealer):
    """Given classic's scorer, moves between near batches, and our scale of temperature."""

    copy_strategy, updates = "slice", 0

    def __init__(self, batches, energy_of, max_batch, seed):
        super().__init__(batches)
        self.energy_of, self.max_batch, self.random = energy_of, max_batch, random.Random(seed)

    def energy(self):
        return self.energy_of(self.state)

    def move(self):
        width = round(2 * (len(self.state) / 2) ** self.random.random())
        first = self.random.randint(0, max(len(self.state) - width, 0))
        part = self.state[first : first + width]
        if self.random.random() < (0.7 if self.max_batch == 1 else 0.15):
            part = [*part[1:], part[0]] if self.random.random() < 0.5 else [part[-1], *part[:-1]]
        else:
            part = paper.neighbour(part, self.max_batch, self.random)
        self.state = [*self.state[:first], *part, *self.state[first + width :]]


def simanneal_package(queue, max_batch, budget_ms, seed):
    """Its set-up and the timing of a step are not charged to the budget."""
    energy_of = paper.scorer(costs.job_table(queue._columns, MODEL, max_batch), 0.0)
    annealer = Simanneal(
        baselines.sjf(queue, MODEL, max_batch).batches(), energy_of, max_batch, seed
    )
    start, annealer.Tmax, annealer.Tmin = annealer.state, 0.2 / len(queue), 0.004 / len(queue)
    annealer.steps = 5 + 20_000 // len(queue)
    annealer.energy()
    began = time.perf_counter()
    annealer.anneal()
    annealer.steps = max(1, int(annealer.steps * budget_ms / 1000 / (time.perf_counter() - began)))
    annealer.state = start
    random.seed(seed)
    return g_of(queue, annealer.anneal()[0])


def cp_sat(queue, max_batch, budget_ms, seed):
    """Minimises latency - worth x met in tenths of a ms, with the worth taken from a good plan.

    Building the model is not charged to the budget. Past 256 requests it is not tried.
    """
    if (count := len(queue)) > 256:
        return None
    worth = round(10_000 / gpusa.schedule(queue, MODEL, max_batch, steps=20_000).g)
    jobs, hint = (
        costs.job_table(queue._columns, MODEL, max_batch),
        baselines.sjf(queue, MODEL, max_batch),
    )
    horizon = math.ceil(10 * costs.cost(jobs, max_batch).sum())
    times = np.clip(10 * jobs, -horizon, 2 * horizon).round().astype(int).tolist()
    model, batches = cp_model.CpModel(), range(min(count, len(hint.batch_sizes) + 3))
    member = [[model.new_bool_var("") for _ in batches] for _ in range(count)]
    sizes = [model.new_int_var(0, max_batch, "") for _ in batches]
    starts = [0, *(model.new_int_var(0, horizon, "") for _ in batches)]
    objective = []
    for k in batches:
        model.add(sizes[k] == sum(row[k] for row in member))
        model.add(starts[k + 1] >= starts[k])
    for i, job in enumerate(times):
        size, start, met = (
            model.new_int_var(1, max_batch, ""),
            model.new_int_var(0, horizon, ""),
            model.new_bool_var(""),
        )
        end = start + job[col.COST] + job[col.COST_SLOPE] * size
        model.add_exactly_one(member[i])
        for k in batches:
            for constraint in (size == sizes[k], start == starts[k], end <= starts[k + 1]):
                model.add(constraint).only_enforce_if(member[i][k])
            model.add_hint(member[i][k], int(hint.priority[i]) // max_batch == k)
        model.add(start + job[col.COST_SLOPE] * size <= job[col.END_BY]).only_enforce_if(met)
        model.add(start + job[col.FIRST_SLOPE] * size <= job[col.FIRST_BY]).only_enforce_if(met)
        model.add(10 * size <= job[col.MAX_SIZE]).only_enforce_if(met)
        objective.append(end - worth * met)
    model.minimize(sum(objective))

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.random_seed = budget_ms / 1000, seed
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None
    found = [[i for i in range(count) if solver.value(member[i][k])] for k in batches]
    return g_of(queue, [batch for batch in found if batch])
