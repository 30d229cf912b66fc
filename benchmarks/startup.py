"""How long the command takes to start, as a multiple of `import torch`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import timed

QUEUE = Path(__file__).parents[1] / "examples/queue.csv"
PLAN = "-m", "gpusa", "plan", QUEUE, "--max-batch", "4"


def milliseconds(arguments, tries=3):
    command = [sys.executable, *arguments]
    return min(timed(subprocess.run, command, capture_output=True)[1] for _ in range(tries))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        torch_ms = milliseconds(["-c", "import torch"])
        print(f"import torch: {torch_ms:.0f} ms")
        for name, arguments, tries in (
            ("the first plan", PLAN, 1),
            ("a later plan", PLAN, 3),
            ("--help", ("-m", "gpusa", "--help"), 3),
            ("a usage error", PLAN[:3], 3),
        ):
            print(f"{name}: {milliseconds(arguments, tries) / torch_ms:.2f}")
