"""Count what the host does in one search on the Triton backend. Benchmarks use it too.

The kernels are skipped and given a GPU's speed, so the count is that of a real budget with no GPU.
"""

from collections import Counter
from unittest import mock

import torch
from gpusa_kernels.triton import exchanges, launches, pairs, stepping
from torch.overrides import TorchFunctionMode

from gpusa.search import crossover
from gpusa.search.backends import Backend

WAITS = {"cpu", "item", "tolist", "nonzero", "__bool__", "__float__", "__int__", "synchronize"}
FREE = {"__get__", "__len__", "dim", "numel", "numpy", "size"}  # attributes, and host-side views
WORK_A_SECOND = 1.5e5


class Counting(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls[function.__name__] += function.__name__ not in FREE
        return function(*args, **kwargs or {})


def count(requests, max_batch):
    """(torch operations, synchronisations, launches) in `crossover.SECONDS`."""
    backend, kernel = Backend("triton", torch.device("cpu")), mock.MagicMock()
    with (
        mock.patch.object(pairs, "repartition_kernel", kernel),
        mock.patch.object(exchanges, "exchange_kernel", kernel),
        mock.patch.object(stepping, "anneal_kernel", kernel),
        mock.patch.object(Backend, "programs", return_value=132),
        mock.patch.object(launches, "processors", return_value=132),
        mock.patch.object(launches.Speed, "now", return_value=WORK_A_SECOND),
        mock.patch.dict(launches.speeds),
    ):
        for _ in range(3):
            kernel.reset_mock()
            with Counting() as counting:
                crossover.trial(backend, requests, max_batch)
    waits = sum(counting.calls[name] for name in WAITS) - 1  # `trial` reads G itself
    return counting.calls.total(), waits, kernel.__getitem__.call_count
