"""Where the hook's search runs."""

import logging

import torch

from gpusa import backends, verify
from gpusa.online.annealing import PLANNED, Annealing
from gpusa.online.options import Options
from gpusa.online.snapshot import Decision, Policy, Snapshot


def make_policy(options: Options, log: logging.Logger) -> Policy:
    """A compiled policy: on the model's GPU if that passes a self-check, else on the CPU.

    With several workers the scheduler's process has no CUDA context, and opening one would take
    memory that vLLM has already given out; so it stays on the CPU unless a device is named.
    """
    name = options.device
    if name is None and options.backend != "cpu" and torch.cuda.is_initialized():
        name = "cuda"
    if name is not None and (device := backends.find_device(name)).type == "cuda":
        try:
            policy = _on_own_stream(options.model_copy(update={"device": str(device)}), device)
        except Exception as error:
            log.warning("gpusa: not planning on %s: %s", device, error)
            options = options.model_copy(update={"device": None, "backend": "cpu"})
        else:
            log.info("gpusa: planning on %s, which passed its self-check", device)
            return policy
    log.info("gpusa: planning on the CPU")
    return Annealing(options).warm_up()


def _on_own_stream(options: Options, device: torch.device) -> Policy:
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream):
        backend = backends.choose(options.backend, device, device, PLANNED)
        if problem := verify.disagreement(backend):
            raise RuntimeError(f"the self-check failed: {problem}")
        annealing = Annealing(options).warm_up()

    def policy(snapshot: Snapshot) -> Decision:
        with torch.cuda.stream(stream):
            return annealing(snapshot)

    return policy
