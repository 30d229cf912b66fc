"""Where the search runs, in a process that also serves a model."""

import logging

import torch

from gpusa.online.annealing import Annealing
from gpusa.online.options import Options
from gpusa.online.snapshot import Plan, Policy, Snapshot
from gpusa.search import backends, verify


def offered(options: Options) -> torch.device | None:
    """The GPU that is named, or else the model's.

    With several workers the scheduler's process has no CUDA context, and opening one would take
    memory that the engine has already given out; so it stays on the CPU unless a device is named.
    """
    name = options.device or ("cuda" if torch.cuda.is_initialized() else "cpu")
    device = backends.find_device(name)
    return device if device.type == "cuda" and options.backend != "cpu" else None


def make_policy(options: Options, gpu: torch.device | None, log: logging.Logger) -> Policy:
    """A compiled policy: on the `gpu` if that passes a self-check and is worth it."""
    if gpu is not None:
        try:
            policy = _on_own_stream(options.model_copy(update={"device": str(gpu)}), gpu)
        except Exception as error:
            log.warning("gpusa: not planning on %s: %s", gpu, error)
            options = options.model_copy(update={"device": None, "backend": "cpu"})
        else:
            log.info("gpusa: planning on %s, which passed its self-check", gpu)
            return policy
    log.info("gpusa: planning on the CPU")
    return Annealing(options).warm_up()


def require_faster(annealing: Annealing) -> None:
    theirs, ours = (search.rollout_ms() for search in (annealing, Annealing(Options())))
    if theirs >= ours:
        raise RuntimeError(f"a rollout took {theirs:.3g} ms there and {ours:.3g} ms on the CPU")


def _on_own_stream(options: Options, device: torch.device) -> Policy:
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream):
        backend = backends.choose(options.backend, device, device)
        if problem := verify.rollout_disagreement(backend):
            raise RuntimeError(f"the self-check failed: {problem}")
        annealing = Annealing(options).warm_up()
        if options.backend == "auto":
            require_faster(annealing)

    def policy(snapshot: Snapshot) -> Plan:
        with torch.cuda.stream(stream):
            return annealing(snapshot)

    return policy
