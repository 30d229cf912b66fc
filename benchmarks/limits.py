"""What a short budget gives where `max_batch` is large, or larger than any batch should be."""

from statistics import fmean

from common import arguments

import gpusa
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

PRESETS = "qwen2.5-7b-2xv100", "llama-3.1-8b-h100"
SIZES = (128, 128), (512, 256), (2048, 128), (2048, 256), (8192, 256), (8192, 1024)
BUDGETS_MS, LONG_MS, QUEUES = (5, 20, 100), 1000, 8


def cell(preset, count, max_batch):
    model, shares = gpusa.LatencyModel.preset(preset), []
    for seed in range(QUEUES):
        given = synthetic.queue(count, max_batch, seed, model), model, max_batch
        *gs, long = (gpusa.schedule(*given, budget_ms=ms).g for ms in (*BUDGETS_MS, LONG_MS))
        shares.append([g / long for g in (gpusa.baselines.sjf(*given).g, *gs)])
    return " / ".join(f"{fmean(column):.3f}" for column in zip(*shares, strict=True))


if __name__ == "__main__":
    arguments(__doc__)
    print(f"Shortest first and budgets of {BUDGETS_MS} ms, over the G of {LONG_MS} ms")
    print_table(
        ["queue", *PRESETS],
        ([f"{n}/{b}", *(cell(preset, n, b) for preset in PRESETS)] for n, b in SIZES),
    )
