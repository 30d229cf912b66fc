"""The engine and the policies that the flags of `simulate` and `capacity` describe."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

from gpusa_kernels.engine.rivals import POLICIES

from gpusa import latency
from gpusa.cli import kernels, shared
from gpusa.cli.shell import say
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival


def policies(options: argparse.Namespace) -> Sequence[str]:
    given = options.policy.lower().replace(" ", "")
    names = POLICIES if given == "all" else given.split(",")
    if unknown := [name for name in names if name not in POLICIES]:
        raise ValueError(f"--policy: {unknown[0]!r} is not one of {', '.join(POLICIES)}")
    return names


def setup(options: argparse.Namespace, model_required: bool = False) -> Setup:
    told = shared.online_options(options)
    if model_required and "model" not in told.model_fields_set:
        presets = ", ".join(latency.PRESETS)
        raise ValueError(f"give --model: a file from `gpusa fit`, or one of {presets}")
    if (options.drafts is None) != (options.accepted is None):
        raise ValueError("give --drafts and --accepted together")
    limits = shared.limits(options, served := options.true_model or told.model)
    return Setup(
        told,
        options.true_model,
        options.engine,
        limits.max_num_seqs,
        limits.max_num_batched_tokens,
        limits.kv_tokens or latency.kv_tokens(served),
        options.instances,
        options.assign,
        options.length_error,
        options.qoserve_alpha,
        options.qoserve_chunk,
        options.admit_only,
        not options.no_prefix_cache,
        None if options.drafts is None else (options.drafts, options.accepted),
    )


def describe(setup: Setup) -> dict[str, Any]:
    """Say which engine is simulated, and return the same for a JSON report."""
    kv_tokens = setup.kv_tokens if setup.kv_tokens < math.inf else None
    model = setup.true_model or setup.options.model
    say(
        f"model {model}, with --max-num-seqs {setup.slots} --max-num-batched-tokens "
        f"{setup.token_budget}" + (f" --kv-tokens {kv_tokens:.0f}" if kv_tokens else "")
    )
    return {"model": model, "kv_tokens": kv_tokens}


def warm_up(arrivals: Sequence[Arrival], names: Sequence[str], setup: Setup) -> None:
    with kernels.compiling():
        for name in names:
            simulate(arrivals[:2], name, setup)
