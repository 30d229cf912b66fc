"""The engine and the policies that the flags of `simulate` and `capacity` describe."""

import argparse
from collections.abc import Sequence

from gpusa_kernels.engine.rivals import POLICIES

from gpusa import latency
from gpusa.cli import kernels, shared
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival


def policies(options: argparse.Namespace) -> Sequence[str]:
    given = options.policy.lower().replace(" ", "")
    names = POLICIES if given == "all" else given.split(",")
    if unknown := [name for name in names if name not in POLICIES]:
        raise ValueError(f"--policy: {unknown[0]!r} is not one of {', '.join(POLICIES)}")
    return names


def setup(options: argparse.Namespace) -> Setup:
    told = shared.online_options(options)
    preset_kv_tokens = latency.kv_tokens(options.true_model or told.model)
    if (options.drafts is None) != (options.accepted is None):
        raise ValueError("give --drafts and --accepted together")
    return Setup(
        told,
        options.true_model,
        options.engine,
        options.max_num_seqs,
        options.max_num_batched_tokens,
        preset_kv_tokens if options.kv_tokens is None else options.kv_tokens,
        options.instances,
        options.assign,
        options.length_error,
        options.qoserve_alpha,
        options.qoserve_chunk,
        options.admit_only,
        not options.no_prefix_cache,
        None if options.drafts is None else (options.drafts, options.accepted),
    )


def warm_up(arrivals: Sequence[Arrival], names: Sequence[str], setup: Setup) -> None:
    with kernels.compiling():
        for name in names:
            simulate(arrivals[:2], name, setup)
