"""What the host does around the GPU's kernels in one search of 20 ms. It needs no GPU."""

import os
import sys
from pathlib import Path

os.environ["TRITON_INTERPRET"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import host_count

from gpusa.cli.shell import print_table
from gpusa.search import backends, warming

if __name__ == "__main__":
    warming.prepare(backends.CPU)
    print_table(
        ("queue", "torch operations", "synchronisations", "launches"),
        ((f"{n}/{b}", *host_count.count(n, b)) for n, b in ((4096, 32), (256, 8), (64, 8))),
    )
