"""G of many plans at once."""

from typing import Any

import torch
from torch import Tensor

from gpusa import checks, latency
from gpusa.engine import Engine
from gpusa.latency import LatencyModel
from gpusa.plan import widest
from gpusa.queue import Queue
from gpusa.search import backends, costs, fleet
from gpusa.search.orders import fleet as orders

PLAYED_AT_ONCE = 1 << 20  # requests, over all plans, which bounds the memory


def evaluate(
    queue: Queue,
    model: LatencyModel | str,
    order: Any,
    batch_sizes: Any = None,
    *,
    engine: Engine | None = None,
    backend: str = "auto",
) -> Tensor:
    """G [C] in float64 of the plans `order` [C, N]: cut into fixed batches by `batch_sizes` [C, M],
    or played step by step on an `engine`, which the CPU does.

    Pad `batch_sizes` with zeros. Either may drop its first dimension to serve every plan. The
    result is on the device of `order`.
    """
    if (batch_sizes is None) == (engine is None):
        raise checks.WrongType("give either batch_sizes, for fixed batches, or engine")
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    order, count = _integers("order", order), len(queue)
    sizes = _integers("batch_sizes", [count] if batch_sizes is None else batch_sizes)
    home, chosen = order.device, backends.choose(backend, None, order.device)
    if order.shape[-1] != count:
        raise ValueError(f"order has {order.shape[-1]} positions for {count} requests")
    try:
        shape = torch.broadcast_shapes(order.shape[:-1], sizes.shape[:-1])
    except RuntimeError:
        raise ValueError(f"order has {len(order)} plans and batch_sizes {len(sizes)}") from None
    order, sizes = (t.to(chosen.device).expand(shape.numel(), -1) for t in (order, sizes))
    _refuse((sizes < 0) | (sizes > count), "has a batch size that is negative or over N")
    _refuse(sizes.sum(-1, keepdim=True) != count, f"has batch sizes that do not sum to {count}")
    if order.numel() == 0:
        return torch.zeros(shape, dtype=widest(home), device=home)
    _refuse((order < 0) | (order >= count), f"has a row outside 0..{count - 1}")
    _refuse(torch.ones_like(order, dtype=torch.bool).scatter_(-1, order, False), "repeats a row")
    if engine is None:
        met, total = _in_batches(queue, model, order, sizes, chosen).unbind(-1)
    else:
        met, total = _played(queue, model, order, checks.instance("engine", engine, Engine)).unbind(
            -1
        )
    return (1000 * met / total).to(home, widest(home)).reshape(shape)


def _in_batches(
    queue: Queue, model: LatencyModel, order: Tensor, sizes: Tensor, backend: backends.Backend
) -> Tensor:
    heads = order.new_zeros(len(order), len(queue) + 1).scatter_(-1, sizes.cumsum(-1), 1)
    heads[:, 0] = 0
    largest = int(sizes.max())
    jobs = costs.job_table(queue._columns, model, largest)
    problem = costs.problem_of(queue._columns, jobs, largest)._replace(jobs=backend.send(jobs))
    plans = torch.empty_like(order).scatter_(-1, order, heads[:, :-1].cumsum(-1)).int()
    return backend.kernels("batches").score(problem, plans)


def _played(queue: Queue, model: LatencyModel, order: Tensor, engine: Engine) -> Tensor:
    one = fleet.Fleet.of(1, model, engine.max_num_seqs, kv_tokens=engine.kv_tokens)
    engines = orders.engines_of(one, engine.max_num_batched_tokens)
    ((_, rows, backlog),) = orders.split(queue._columns, queue._prefixes, engines)
    jobs, parts = rows.argsort(), order.cpu().split(PLAYED_AT_ONCE // len(queue))
    scores = (backlog.scores(backlog.play(jobs[part.numpy()])) for part in parts)
    return torch.cat(list(map(torch.from_numpy, scores)))


def _integers(name: str, values: Any) -> Tensor:
    try:
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise checks.WrongType(f"{name} must be a rectangular array of integers: {error}") from None
    if tensor.dim() not in (1, 2) or (tensor.is_floating_point() and tensor.numel()):
        raise ValueError(f"{name} must be integers in one or two dimensions")
    return tensor.long()


def _refuse(bad: Tensor, cause: str) -> None:
    if bad.any():
        raise ValueError(f"plan {int(bad.any(-1).nonzero()[0])} {cause}")
