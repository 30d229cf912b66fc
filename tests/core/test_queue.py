import math

import numpy as np
import pytest
import torch

from gpusa import Queue
from gpusa.queue import MAX_REQUESTS


def test_takes_tensors_arrays_lists_and_scalars():
    lengths = np.array([5, 6])
    queue = Queue(
        torch.tensor([1, 2]), lengths, slo_e2e_ms=[None, 9], waited_ms=3, ids=torch.tensor([7, 8])
    )
    lengths[0] = 99
    assert len(queue) == 2 and queue.ids == (7, 8)
    assert queue.input_len.tolist() == [1, 2] and queue.output_len.tolist() == [5, 6]
    assert queue.slo_e2e_ms.tolist() == [math.inf, 9] and queue.waited_ms.tolist() == [3, 3]
    assert queue.slo_ttft_ms.isinf().all() and queue.slo_tpot_ms.isinf().all()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"input_len": [1, math.nan]}, "row 1, column input_len: .*NaN"),
        ({"input_len": [1, math.inf]}, "row 1, column input_len: inf is over the limit"),
        ({"output_len": [-1, 1]}, "row 0, column output_len: -1 is negative"),
        ({"output_len": [1, 2.5]}, "row 1, column output_len: 2.5 is not a whole number"),
        ({"output_len": [1, 2, 3]}, "output_len has 3 values for 2 requests"),
        ({"output_len": [[1, 2]]}, "one dimension"),
        ({"output_len": ["a", "b"]}, "output_len must hold numbers"),
        ({"slo_ttft_ms": math.nan}, "column slo_ttft_ms"),
        ({"waited_ms": [0, math.inf]}, "row 1, column waited_ms"),
        ({"ids": ["a", "a"]}, "row 1, column id: duplicate id 'a'"),
        ({"ids": ["a"]}, "ids has 1 values"),
        ({"ids": [[1], [2]]}, "ids must be"),
        ({"input_len": range(10**9)}, f"over the limit of {MAX_REQUESTS:,}"),
    ],
)
def test_names_what_is_wrong(change, message):
    with pytest.raises(ValueError, match=message):
        Queue(**{"input_len": [1, 2], "output_len": [1, 2], **change})
