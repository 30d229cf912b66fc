"""The flags of `simulate` and `capacity` that describe an engine and its policies."""

import argparse
from collections.abc import Sequence

from gpusa_kernels.cpu.simulator.rivals import POLICIES, QOSERVE_ALPHA_MS

from gpusa import latency
from gpusa.cli import options as flags
from gpusa.online import DEFAULT_STEPS, assignment
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.workload import Arrival


def add_arguments(parser: argparse.ArgumentParser, policies: str) -> None:
    add = parser.add_argument
    add("--policy", default=policies, help=f"any of {','.join(POLICIES)}, or all")
    add("--engine", choices=("continuous", "batched"), default="continuous")
    add("--max-num-seqs", type=int, default=128, metavar="N", help="slots, or the batch size")
    add("--max-num-batched-tokens", type=int, default=2048, metavar="N", help="in one step")
    add("--kv-tokens", type=int, metavar="N", help="of each instance (default: the preset's)")
    add("--instances", type=int, default=1, metavar="K")
    add("--assign", choices=assignment.RULES, help="default: work for anneal, else round-robin")
    add(
        "--length-error",
        type=float,
        metavar="E",
        help="reveal output lengths, within +-E (0.1 is 10%%)",
    )
    add("--qoserve-alpha", type=float, default=QOSERVE_ALPHA_MS, metavar="MS")
    add("--qoserve-chunk", type=int, metavar="N", help="its least chunk (default: from the model)")
    add("--admit-only", action="store_true", help="anneal may only admit, as in the gateway")
    add("--no-prefix-cache", action="store_true", help="leave a trace's hash_ids aside")
    add("--true-model", metavar="NAME|FILE", help="the engine's real latency, if not --model")
    flags.add_online(parser, f"{DEFAULT_STEPS} steps")


def policies(options: argparse.Namespace) -> Sequence[str]:
    given = options.policy.lower().replace(" ", "")
    names = POLICIES if given == "all" else given.split(",")
    if unknown := [name for name in names if name not in POLICIES]:
        raise ValueError(f"--policy: {unknown[0]!r} is not one of {', '.join(POLICIES)}")
    return names


def setup(options: argparse.Namespace) -> Setup:
    told = flags.online_options(options)
    preset_kv_tokens = latency.kv_tokens(options.true_model or told.model)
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
    )


def warm_up(arrivals: Sequence[Arrival], names: Sequence[str], setup: Setup) -> None:
    with flags.compiling():
        for name in names:
            simulate(arrivals[:2], name, setup)
