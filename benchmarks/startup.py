"""How long the command takes to start, as a multiple of `import torch`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import timed

QUEUE = Path(__file__).parents[1] / "examples/queue.csv"
GPUSA = "-m", "gpusa"


def milliseconds(*arguments, tries=3, status=0):
    command = [sys.executable, *arguments]
    runs = [timed(subprocess.run, command, capture_output=True, text=True) for _ in range(tries)]
    for run, _ in runs:
        if run.returncode != status:
            sys.exit(f"{command} ended with status {run.returncode}:\n{run.stderr}")
    return min(ms for _, ms in runs)


def plans(count, torch_ms):
    """Each size needs kernels of its own."""
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        queue = Path(os.environ["NUMBA_CACHE_DIR"], "queue.csv")
        rows = (f"{100 + k},{20 + k % 300},30000" for k in range(count))
        queue.write_text("\n".join(("input_len,output_len,slo_e2e_ms", *rows)))
        plan = *GPUSA, "plan", queue if count else QUEUE, "--max-batch", "4"
        first, later = (milliseconds(*plan, tries=tries) / torch_ms for tries in (1, 3))
    print(f"{count or 'the example'}: the first plan {first:.2f}, a later one {later:.2f}")


if __name__ == "__main__":
    torch_ms = milliseconds("-c", "import torch")
    print(f"import torch: {torch_ms:.0f} ms")
    plans(0, torch_ms)
    plans(100, torch_ms)
    plans(1024, torch_ms)
    for name, argument, status in (("--help", "--help", 0), ("a usage error", "plan", 2)):
        print(f"{name}: {milliseconds(*GPUSA, argument, status=status) / torch_ms:.2f}")
