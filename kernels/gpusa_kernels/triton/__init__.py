"""The Triton backend: the functions of `reference`, on GPU tensors."""

import time
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from gpusa_kernels import problem as col
from gpusa_kernels.engine import RESULTS, Candidates, Futures
from gpusa_kernels.problem import Problem, Sweep
from gpusa_kernels.reference import layout, present, score
from gpusa_kernels.rollouts import lay_out
from gpusa_kernels.triton import rollouts, scoring, stepping
from gpusa_kernels.windows import renumber

__all__ = ["anneal", "evaluate", "rollout", "score"]

WIDTHS = tuple(block for block, _ in stepping.BLOCKS)
ROLLOUT_WIDTHS = tuple(block for block, _ in rollouts.BLOCKS)
PROBE_STEPS = 8
LAUNCH_STEPS = 20_000  # bounds float32 drift in the starts, and how long one launch holds the GPU

# Steps a second at the last timed launch, by (device, block, bits in the chain count). A kernel
# cannot read the host's clock, so a deadline is turned into a step count with this.
_speeds: dict[tuple[torch.device, int, int], float] = {}


def evaluate(problem: Problem, order: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
    chains, count = order.shape
    ones = torch.ones_like(order, dtype=torch.int32)
    sizes = torch.zeros_like(ones).scatter_add_(-1, number, ones)
    results = problem.jobs.new_empty(chains, 3)
    with _current(order.device):
        scoring.score_kernel[(chains,)](
            problem.jobs,
            order.int().contiguous(),
            number.int().contiguous(),
            sizes.contiguous(),
            results,
            count,
            tile=scoring.TILE,
            num_warps=scoring.WARPS,
        )
    met, total, end = results.unbind(-1)
    terms = problem.terms[0]
    return terms[col.BASE_MET] + met, terms[col.BASE_TOTAL] + total + terms[col.PRICE] * end


def anneal(
    problem: Problem, batch: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor, int]:
    if not sweep.deadline:
        return *_launch(problem, batch, heat, sweep), sweep.steps

    key = batch.device, _block(batch)[0], heat.numel().bit_length()
    began, done, best = time.monotonic(), 0, batch
    while (now := time.monotonic()) < sweep.deadline:
        speed, left = _speeds.get(key), sweep.deadline - now
        steps = PROBE_STEPS if speed is None else max(min(int(left * speed), LAUNCH_STEPS), 1)
        until = min(now + steps / speed, sweep.deadline) if speed else now
        slope = (sweep.end - sweep.begin) / (sweep.deadline - began)
        begin, end = (sweep.begin + slope * (t - began) for t in (now, until))
        batch, found = _launch(
            problem, batch, heat, Sweep(steps, 0.0, begin, end, (sweep.seed + done) % 2**31)
        )
        best = _better(problem, found, best) if done else found
        if batch.is_cuda:
            torch.cuda.current_stream(batch.device).synchronize()
        done += steps
        _speeds[key] = steps / (time.monotonic() - now)
        if speed and steps < LAUNCH_STEPS:
            break
    return batch, best, done


def rollout(futures: Futures, candidates: Candidates, dtype: torch.dtype = torch.float32) -> Tensor:
    """In float32, a near tie may go the other way, and that rollout then takes its own course."""
    requests, outputs, rules = lay_out(futures, candidates)
    count, rows = outputs.shape
    block, warps = next(shape for shape in rollouts.BLOCKS if shape[0] >= rows)
    results = outputs.new_empty(count, RESULTS, dtype=dtype)
    with _current(outputs.device):
        rollouts.rollout_kernel[(count,)](
            *(tensor.to(dtype).contiguous() for tensor in (requests.mT, outputs, rules)),
            results.new_tensor(futures.engine),
            results,
            rows,
            candidates.keys.shape[1],
            block=block,
            num_warps=warps,
        )
    return results.double().view(len(candidates.rules), -1, RESULTS)


def _better(problem: Problem, one: Tensor, other: Tensor) -> Tensor:
    first, second = (col.energy(*score(problem, plan), problem.weight) for plan in (one, other))
    return one.where((first < second)[..., None], other)


def _block(batch: Tensor) -> tuple[int, int]:
    return next(shape for shape in stepping.BLOCKS if shape[0] >= batch.shape[-1])


def _current(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whatever device the tensors are on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _launch(problem: Problem, batch: Tensor, heat: Tensor, sweep: Sweep) -> tuple[Tensor, Tensor]:
    plan, terms = layout(problem, batch), problem.terms.unbind(-1)
    last, best = (batch.clone(memory_format=torch.contiguous_format) for _ in range(2))
    block, warps = _block(batch)
    with _current(batch.device):
        stepping.anneal_kernel[(heat.numel(),)](
            problem.jobs,
            torch.stack((terms[col.COUNT], terms[col.MAX_BATCH], terms[col.PRICE]), -1).float(),
            torch.stack((plan.size, plan.start), -2).float(),
            torch.stack((plan.met, plan.total, heat), -1).float(),
            last,
            best,
            batch.shape[-1],
            batch.shape[1],
            sweep.steps,
            sweep.seed,
            problem.weight,
            sweep.begin,
            (sweep.end - sweep.begin) / max(sweep.steps, 1),
            block=block,
            num_warps=warps,
        )
    last, best = renumber(torch.stack((last, best)), present(problem))
    return last, best
