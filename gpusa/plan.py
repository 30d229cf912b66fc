"""The result of planning a queue."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from gpusa_kernels.batches.jobs import time_plan
from torch import Tensor

from gpusa.checks import Array
from gpusa.queue import Columns


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """An order cut into batches, and what the model predicts for it in float64.

    On a continuous engine, each instance has one batch: its whole order of admission.
    """

    order: Tensor  # [N] int64: rows of the queue, first to run first
    batch_sizes: Tensor  # [M] int64
    priority: Tensor  # [N] int64: each row's position in `order`, so lower runs sooner
    met: Tensor  # [N] bool, by row
    start_ms: Tensor  # [N] by row, from now
    finish_ms: Tensor  # [N] by row, from now
    batch_instances: Tensor  # [M] int64, rising: where each batch runs; all 0 with one instance
    g: float  # met requests per second of summed latency
    attainment: float  # 1 for an empty queue
    mean_e2e_ms: float

    def batches(self, instance: int | None = None) -> list[list[int]]:
        """The rows of each batch in running order: one instance's, or all, instance by instance."""
        rows = iter(self.order.tolist())
        batches = [list(itertools.islice(rows, size)) for size in self.batch_sizes.tolist()]
        homes = self.batch_instances.tolist()
        return [
            batch for batch, home in zip(batches, homes, strict=True) if instance in (None, home)
        ]

    def __repr__(self) -> str:
        shape = f"{len(self.order)} requests in {len(self.batch_sizes)} batches"
        return f"Plan({shape}, g={self.g:.6g}, attainment={self.attainment:.3f})"


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def make_plan(
    queue: Columns,
    jobs: Array,
    order: Array,
    sizes: Array,
    device: torch.device | None = None,
    homes: Array | None = None,
) -> Plan:
    """Time `order` [N], cut into `sizes` [M]. `jobs` is the queue's table.

    `homes` [M] is the instance of each batch, if there are several.
    """
    homes = np.zeros(len(sizes), np.int64) if homes is None else homes
    arrays = order, sizes, *time_plan(jobs, order, sizes, homes), homes
    return plan_of(arrays, queue.waited_ms, device)


def plan_of(arrays: tuple[Array, ...], waited_ms: Array, device: torch.device | None) -> Plan:
    """`arrays` are the plan's tensors, in the order of its fields."""
    *_, met, _, finish, _ = arrays
    count, hits, total = len(met), int(met.sum()), float(finish.sum() + waited_ms.sum())
    figures = (1000 * hits / total, hits / count, total / count) if count else (0.0, 1.0, 0.0)
    tensors = [torch.from_numpy(array) for array in arrays]
    if device is not None and device.type != "cpu":
        tensors = [t.to(device, widest(device) if t.is_floating_point() else None) for t in tensors]
    return Plan(*tensors, *figures)  # type: ignore[arg-type, call-arg]


def from_numbers(rows: Array, batch: Array) -> tuple[Array, Array]:
    """(order, sizes) of the plan in which request `rows[k]` runs in batch `batch[k]`."""
    narrow = batch.astype(np.uint16) if len(batch) <= 1 << 16 else batch  # sorts by radix
    return rows[narrow.argsort(kind="stable")], np.bincount(batch)
