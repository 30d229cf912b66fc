"""Compile every CPU kernel into the cache, as for a container image that is later read-only."""

import argparse

from gpusa_kernels import cache

from gpusa import online
from gpusa.cli import kernels
from gpusa.latency import DEFAULT_PRESET
from gpusa.online import Options, Slo
from gpusa.search import backends, warming
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival


def run(options: argparse.Namespace) -> None:
    arrivals = [Arrival(float(k), "default", 8, 2, Slo()) for k in range(4)]
    with kernels.compiling():
        online.warm_up()
        warming.prepare_batches(backends.CPU, 1)
        warming.prepare_orders(backends.CPU)
        for engine in ("continuous", "batched"):
            simulate(
                arrivals, "anneal", Setup(Options(model=DEFAULT_PRESET), engine=engine, instances=2)
            )
    cache.save()
    print(cache.root() / cache.key())
