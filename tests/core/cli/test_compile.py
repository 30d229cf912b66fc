import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"
# Runs several commands and a planner, and fails if any of them compiles a kernel.
AFTERWARDS = f"""
import gpusa
from gpusa.cli import kernels, main
with kernels.compiling():
    gpusa.Planner("llama-3.1-8b-h100", 4).plan(gpusa.Queue([5], [5]))
    gpusa.evaluate(gpusa.Queue([5], [5]), "llama-3.1-8b-h100", [0], [1])
    assert not main(["plan", "{EXAMPLES}/queue.csv", "--max-batch", "4", "--instances", "2"])
    assert not main(["simulate", "--requests", "80", "--policy", "all", "--instances", "2"])
    assert not main(["simulate", "--requests", "40", "--policy", "all", "--engine", "batched"])
"""


@pytest.mark.slow
def test_nothing_is_compiled_afterwards():
    folder = subprocess.check_output([sys.executable, "-m", "gpusa", "compile"], text=True)
    assert list(Path(folder.strip()).glob("*.zip"))
    ran = subprocess.run([sys.executable, "-c", AFTERWARDS], capture_output=True, text=True)
    assert ran.returncode == 0 and "compiling" not in ran.stderr, ran.stderr
