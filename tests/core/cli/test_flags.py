import subprocess
import sys

import pytest
from gpusa_kernels.engine import rivals

import gpusa
from gpusa import latency, online
from gpusa.cli import flags
from gpusa.readers import formats, times
from gpusa.search import backends, effort, fleet
from gpusa.simulation import run


def test_choices_and_defaults_are_the_librarys():
    pairs = [
        (flags.BACKENDS, backends.NAMES),
        (flags.BATCHED_RULES, fleet.RULES),
        (flags.ONLINE_RULES, online.assignment.RULES),
        (flags.POLICIES, rivals.POLICIES),
        (flags.TIME_UNITS, tuple(times.UNITS_MS)),
        (flags.LOG_COLUMNS, formats.ROLES + formats.LOG_ROLES),
        (flags.DEFAULT_PRESET, latency.DEFAULT_PRESET),
        (flags.DEFAULT_BUDGET_MS, effort.DEFAULT_BUDGET_MS),
        (flags.BATCHED_STEPS, run.BATCHED_STEPS),
        (flags.QOSERVE_ALPHA_MS, rivals.QOSERVE_ALPHA_MS),
    ]
    assert [pair for pair in pairs if pair[0] != pair[1]] == []


@pytest.mark.parametrize("arguments, status", [(["--help"], 0), (["plan"], 2), (["fit", "-h"], 0)])
def test_help_and_usage_errors_load_nothing_heavy(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "gpusa", *arguments]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode == status and "gpusa.cli" in ran.stderr
    assert not any(name in ran.stderr for name in ("torch", "numba", "numpy"))


def test_every_export_loads_on_use():
    assert [getattr(gpusa, name).__name__ for name in gpusa.__all__] == gpusa.__all__
    assert gpusa.__getattr__("baselines").sjf and not hasattr(gpusa, "absent")
