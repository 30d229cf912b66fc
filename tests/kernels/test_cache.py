"""The cache of compiled kernels, tried on a copy of the package in processes of their own."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import gpusa_kernels
import pytest

pytestmark = pytest.mark.slow

KERNEL = """
from gpusa_kernels import cache
from gpusa_kernels.hashing import mix
from gpusa_kernels.jit import compiled

@compiled
def kernel(counter):
    return mix(counter)

def warm_up():
    kernel(1)
    cache.save()
"""
RUN = """
import sys
from gpusa_kernels import cache, probe
if sys.argv[1:]:
    cache.compile_elsewhere(probe.warm_up)
print(probe.kernel(1), int(not probe.kernel.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Returns (what the kernel gives, whether this process compiled it)."""
    package = tmp_path / "site/gpusa_kernels"
    shutil.copytree(Path(gpusa_kernels.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (package / "probe.py").write_text(KERNEL)
    (tmp_path / "tmp").mkdir()

    def call(*arguments, cache=tmp_path / "cache"):
        places = {
            "GPUSA_CACHE_DIR": cache,
            "PYTHONPATH": package.parent,
            "TMPDIR": tmp_path / "tmp",
        }
        environment = os.environ | {name: str(path) for name, path in places.items()}
        out = subprocess.check_output(
            [sys.executable, "-B", "-c", RUN, *arguments], env=environment
        )
        assert not list((tmp_path / "tmp").iterdir())
        return int(out.split()[0]), bool(int(out.split()[1]))

    call.package = package
    return call


def test_a_change_in_an_imported_file_is_noticed_and_a_new_date_is_not(run):
    value, compiled = run()
    os.utime(run.package / "probe.py", (0, 0))
    assert compiled and run() == (value, False)
    hashing = run.package / "hashing.py"
    hashing.write_text(hashing.read_text().replace("0x21F0AAAD", "0x21F0AAAF"))
    upgraded, compiled = run()
    assert compiled and upgraded != value and run() == (upgraded, False)


@pytest.mark.parametrize("damage", ["cut short", "emptied", "overwritten"])
def test_a_damaged_file_is_replaced(run, tmp_path, damage):
    value, _ = run()
    (archive,) = (tmp_path / "cache").rglob("*.zip")
    data = archive.read_bytes()
    middle = len(data) // 2
    ruined = {"cut short": data[:middle], "emptied": b""}
    archive.write_bytes(ruined.get(damage, data[:middle] + b"\xff" * 64 + data[middle + 64 :]))
    assert run() == (value, True) and run() == (value, False)


def test_a_read_only_cache_is_read_and_left_alone(run, tmp_path):
    def files():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*")}

    value, _ = run()
    for path in (before := files()):
        path.chmod(stat.S_IRUSR | stat.S_IXUSR)
    assert run() == (value, False) and files() == before


def test_a_server_compiles_nothing_itself_even_if_the_cache_cannot_be_written(run, tmp_path):
    (tmp_path / "a file").touch()
    (run.package / "probe.py").write_text(KERNEL.replace("    cache.save()\n", ""))
    value, compiled = run("serving", cache=tmp_path / "a file/cache")
    assert not compiled and run("serving") == run() == (value, False)
