"""Compiled kernels on disk, in GPUSA_CACHE_DIR.

Numba's own cache notices a change only in a kernel's own file, trusts a damaged file, and will not
read from a folder that it cannot write. So Numba gets a private folder in each process. That is
filled from one archive for each kernel, whose checksums show damage, and `save` packs what is new.
The archives are filed under a hash of all the kernels' source, the compiler and the processor.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event

VARIABLE = "GPUSA_CACHE_DIR"
COMPILE_SECONDS = 1800

_unpacked: dict[str, set[str]] = {}  # by kernel: the files that its archive had


def root() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get(VARIABLE) or os.path.join(caches, "gpusa"))


@functools.cache
def key() -> str:
    processor = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if numba.config.CPU_NAME is None:
        processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, processor)).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


@functools.cache
def private() -> Path:
    """This process's folder. What has been compiled into it is saved when the process ends."""
    owner = os.getpid()
    atexit.register(lambda: close() if os.getpid() == owner else None)  # and not when a fork does
    return Path(tempfile.mkdtemp(prefix="gpusa-kernels-"))


def close() -> None:
    with contextlib.suppress(OSError):
        save()
    shutil.rmtree(private(), ignore_errors=True)


def compile_elsewhere(warm_up: Callable[[], None]) -> None:
    """Call `warm_up` in a process that is serving. Compiling holds the GIL, so if that would
    compile anything, another process calls it first."""
    try:
        with event.install_listener("numba:compile", _Refusal()):
            warm_up()
    except _WouldCompile:
        script = f"import os, {warm_up.__module__} as m; os.nice(5); m.{warm_up.__name__}()"
        paths = os.pathsep.join(sys.path)
        environment = os.environ | {VARIABLE: str(private() / "handed"), "PYTHONPATH": paths}
        subprocess.run(
            [sys.executable, "-c", script], env=environment, check=True, timeout=COMPILE_SECONDS
        )
        for kernel in _unpacked:
            _unpack(private() / "handed", kernel)
        warm_up()


class _WouldCompile(BaseException):
    pass


class _Refusal(event.Listener):
    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"].py_func
        if threading.current_thread() is self._thread and kernel.__module__.startswith("gpusa"):
            raise _WouldCompile

    def on_end(self, ended: Any) -> None:
        pass


def save() -> None:
    """Raises an OSError if there is something new, and the cache cannot be written."""
    for kernel, known in _unpacked.items():
        files = [path for path in (private() / kernel).glob("*") if path.suffix in (".nbi", ".nbc")]
        if {path.name for path in files} - known:
            (folder := root() / key()).mkdir(parents=True, exist_ok=True)
            draft = folder / f"{kernel}.{private().name}"
            try:
                with zipfile.ZipFile(draft, "w") as archive:
                    for path in files:
                        archive.write(path, path.name)
                draft.replace(folder / f"{kernel}.zip")
            finally:
                draft.unlink(missing_ok=True)
            known.update(path.name for path in files)


def _unpack(source: Path, kernel: str) -> set[str]:
    """Returns the names of the files. An archive that is absent or damaged has none."""
    try:
        with zipfile.ZipFile(source / key() / f"{kernel}.zip") as archive:
            files = {Path(name).name: archive.read(name) for name in archive.namelist()}
    except (EOFError, OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return set()
    (private() / kernel).mkdir(exist_ok=True)
    for name, data in files.items():
        (private() / kernel / name).write_bytes(data)
    return set(files)


class Locator:
    """Tells Numba where a kernel's files are, as NUMBA_CACHE_LOCATOR_CLASSES describes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel = f"{function.__module__}.{function.__qualname__}"
        _unpacked[self._kernel] = _unpack(root(), self._kernel)

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(private() / self._kernel)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return key()

    def get_disambiguator(self) -> str:
        return "kernel"
