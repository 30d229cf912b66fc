"""G of many plans at once."""

from typing import Any

import torch
from torch import Tensor

from gpusa import checks, latency
from gpusa.latency import LatencyModel
from gpusa.plan import widest
from gpusa.queue import Queue
from gpusa.search import backends, costs


def evaluate(
    queue: Queue, model: LatencyModel | str, order: Any, batch_sizes: Any, *, backend: str = "auto"
) -> Tensor:
    """G [C] in float64 of the plans `order` [C, N], cut by `batch_sizes` [C, M].

    Pad `batch_sizes` with zeros. Either may drop its first dimension to serve every plan. The
    result is on the device of `order`.
    """
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    order, sizes = _integers("order", order), _integers("batch_sizes", batch_sizes)
    home, count = order.device, len(queue)
    chosen = backends.choose(backend, None, home)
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

    heads = order.new_zeros(len(order), count + 1).scatter_(-1, sizes.cumsum(-1), 1)
    heads[:, 0] = 0
    largest = int(sizes.max())
    jobs = costs.job_table(queue._columns, model, largest)
    problem = costs.problem_of(queue._columns, jobs, largest)._replace(jobs=chosen.send(jobs))
    plans = torch.empty_like(order).scatter_(-1, order, heads[:, :-1].cumsum(-1)).int()
    met, total = chosen.kernels("batches").score(problem, plans).unbind(-1)
    return (1000 * met / total).to(home, widest(home)).reshape(shape)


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
