import os
from pathlib import Path

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when a kernel is defined, so before any import

import gpusa
from gpusa.cli import main
from gpusa.search import backends


def pytest_collection_modifyitems(items):
    """The longest file goes first, or one worker would be left to finish it alone."""
    items.sort(key=lambda item: item.path.name != "test_targets.py")


@pytest.fixture(scope="session")
def model():
    return gpusa.LatencyModel.preset("qwen2.5-7b-2xv100")


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("GPUSA_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "queues").is_dir():
        pytest.skip("the benchmark queues and traces are absent; set GPUSA_SHARED to their folder")
    return folder


@pytest.fixture(
    params=["cpu", "torch", pytest.param("triton", marks=pytest.mark.slow), "torch on cuda"]
)
def backend(request):
    name, _, device = request.param.partition(" on ")
    if device and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    if name == "triton" and not backends.has_triton():
        pytest.skip("triton is not installed")
    return backends.choose(name, torch.device(device) if device else None)


@pytest.fixture
def command(capsys):
    """Run `gpusa ...`; returns (status, stdout, stderr)."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
