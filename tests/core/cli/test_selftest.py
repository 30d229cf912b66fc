import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from functools import partial
from pathlib import Path

import pytest
from gpusa_kernels.batches import cpu

from gpusa.cli import selftest
from gpusa.search import backends, verify

ROOT = Path(__file__).parents[3]


@pytest.mark.slow
def test_it_runs_from_a_checkout_that_is_not_installed(tmp_path):
    for folder in ("gpusa", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=lambda *_: ["__pycache__"])
    # With -S the libraries are found by their path alone, and the editable install is not.
    environment = os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}
    environment.pop("TRITON_INTERPRET", None)
    command = [sys.executable, "-S", "-m", "gpusa", "selftest"]
    ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0 and "cpu: resample_pairs: ok" in ran.stderr, ran.stderr
    assert ran.stdout.startswith("# gpusa selftest") and "| G, 4096/32 in 20 ms |" in ran.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "work, seconds, verdict",
    [
        (partial(signal.raise_signal, signal.SIGKILL), 100, "its process ended with status -9"),
        (partial(time.sleep, 100), 1, "no result in 1 s"),
        (partial(int, "x"), 100, "ValueError: invalid literal"),
        (int, -1, "not run"),
    ],
)
def test_a_part_that_fails_is_reported_and_spoils_nothing(work, seconds, verdict):
    assert verdict in selftest._alone(selftest.Part("part", work), time.monotonic() + seconds)


@pytest.mark.parametrize("operation", ["single_moves", "resample_pairs"])
def test_a_backend_that_strays_is_caught(monkeypatch, operation):
    kernel = getattr(cpu, operation)
    monkeypatch.setattr(cpu, operation, lambda *a: kernel(*a[:3], a[3]._replace(seed=9)))
    assert "chains differ" in verify.disagreement(backends.CPU, operation, 100, 5)
