import math
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch

import gpusa.baselines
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
        ({"input_len": [1, 2.5]}, "row 1, column input_len: 2.5 is not a whole number"),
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


@pytest.mark.parametrize(
    "given",
    [
        [timedelta(seconds=3), None],
        np.array([3, "NaT"], "timedelta64[s]").tolist(),
        pd.Series([3000, None]),
        pd.Series([3000, None], dtype="Int64"),
        pd.to_timedelta(pd.Series(["3s", None])),
    ],
    ids=["timedelta", "numpy", "pandas", "nullable", "pandas durations"],
)
def test_durations_are_converted_and_none_is_no_slo(given):
    assert Queue([1, 2], 1, slo_e2e_ms=given).slo_e2e_ms.tolist() == [3000, math.inf]


def test_predicted_lengths_are_rounded_and_stay_positive():
    assert Queue(1, [0.2, 2.6, 0]).output_len.tolist() == [1, 3, 0]


def test_a_presets_name_is_a_model_and_a_duration_is_a_budget(model):
    queue = Queue([900, 40], [20, 80])
    plan = gpusa.schedule(queue, "qwen2.5-7b-2xv100", 1, budget_ms=timedelta(milliseconds=2))
    assert plan.g == gpusa.baselines.exact(queue, model, 1).g


@pytest.mark.parametrize(
    "name, value",
    [
        *(("queue", [1, 2]), ("model", 7), ("max_batch", "4"), ("budget_ms", "5")),
        *(("steps", timedelta(1)), ("settings", 3), ("instances", ["a"]), ("seed", None)),
    ],
)
def test_a_wrong_type_is_named(model, name, value):
    with pytest.raises(TypeError, match=f"^{name} must be"):
        gpusa.schedule(**{"queue": Queue(1, 1), "model": model, "max_batch": 1, name: value})
