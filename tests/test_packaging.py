import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from gpusa_vllm.names import release

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_module_and_plans_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-compile",
            "--target",
            site,
            source,
        ],
        check=True,
    )
    packages = [ROOT / "gpusa", *ROOT.glob("kernels/*"), *ROOT.glob("integrations/*")]
    modules = {
        path.relative_to(package.parent) for package in packages for path in package.rglob("*.py")
    }
    assert {module for module in modules if not (site / module).exists()} == set()

    environment = os.environ | {"PYTHONPATH": str(site)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [
        site / "bin/gpusa",
        "plan",
        ROOT / "examples/queue.csv",
        "--max-batch",
        "4",
        "--json",
    ]
    assert json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))["g"] > 0
    assert list(site.rglob("horizons.*.pyc"))  # so it was this copy that ran


def test_only_an_older_vllm_is_refused():
    assert [release(v) for v in ("0.32.0+cpu", "0.37.0rc1", "1.0", "dev")] == [
        (0, 32),
        (0, 37),
        (1, 0),
        (),
    ]
    with pytest.raises(RuntimeError, match=r"needs vLLM 0.32 or later, and this is 0.31.9"):
        release("0.31.9")


def test_no_requirement_has_an_upper_pin_that_could_change_vllms_own():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["vllm"]
    assert [line for line in required if re.search("<|==|~=", line.partition(";")[0])] == []
