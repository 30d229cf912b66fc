"""Compile or load the kernels before a budget begins, so that no budget pays for that."""

import contextlib
from functools import cache

import numpy as np
from gpusa_kernels import cache as kernel_cache
from gpusa_kernels.parameters import Sweep

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.queue import Queue
from gpusa.search import costs, fleet, synthetic
from gpusa.search.backends import CPU, Backend
from gpusa.search.batches import Batches
from gpusa.search.effort import Effort
from gpusa.search.orders import fleet as orders
from gpusa.search.orders import sequence
from gpusa.settings import Settings


def prepare_batches(backend: Backend, max_batch: int) -> None:
    _batches_on_the_cpu()
    if backend.name == "triton":
        backend.kernels("batches").prepare(backend.device, max_batch)


def prepare_orders(backend: Backend) -> None:
    _orders_on_the_cpu()
    if backend.name == "triton":
        backend.kernels("sequence").prepare(backend.device)


@cache
def _orders_on_the_cpu() -> None:
    queue, model = Queue.from_prompts([[0] * 16] * 2, 1), LatencyModel.preset(DEFAULT_PRESET)
    engines = orders.engines_of(fleet.Fleet.of(1, model, 1), 16)
    (part,) = orders.split(queue._columns, queue._prefixes, engines)
    sequence.search(sequence.Sequence(part.backlog, 1.0, CPU), Effort(0.0, 1), Settings(), 0)
    _save()


@cache
def _batches_on_the_cpu() -> None:
    """Takes a small queue through every kernel."""
    queue, model = synthetic.queue(40, 2)._columns, LatencyModel.preset(DEFAULT_PRESET)
    for rule in fleet.RULES:
        fleet.baseline("sjf", queue, fleet.Fleet.of(1, model, 2, rule))
    problem = costs.problem_of(queue, costs.job_table(queue, model, 2), 2)
    batches = Batches(problem, CPU, np.arange(40) // 2)
    plans = CPU.send(batches.starts(0))
    batches.sweep(plans, CPU.send(np.ones(len(plans))), Sweep(1000, 1.0, 0.0, 0), 1000)
    _save()


def _save() -> None:
    with contextlib.suppress(OSError):  # a cache that cannot be written only makes starts slower
        kernel_cache.save()
