import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from gpusa_vllm.versions import require_supported

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_module_and_plans_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source],
        check=True,
    )
    packages = [ROOT / "gpusa", *ROOT.glob("kernels/*"), *ROOT.glob("integrations/*")]
    modules = {
        path.relative_to(package.parent) for package in packages for path in package.rglob("*.py")
    }
    assert {module for module in modules if not (site / module).exists()} == set()

    environment = os.environ | {"PYTHONPATH": str(site)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [
        site / "bin/gpusa",
        "plan",
        ROOT / "examples/queue.csv",
        "--max-batch",
        "4",
        "--json",
    ]
    assert json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))["g"] > 0
    assert list(site.rglob("*.nbi"))  # so it was this copy that compiled and ran


@pytest.mark.parametrize("version", ["0.31.9", "0.36.0rc1", "1.0", "dev"])
def test_an_unsupported_vllm_is_refused(version):
    require_supported("0.32.0+cpu"), require_supported("0.35.1")
    with pytest.raises(RuntimeError, match=f"supports vLLM 0.32 to 0.35, and this is {version}"):
        require_supported(version)
