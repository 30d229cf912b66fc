"""Carry the engine's metrics to vLLM's `/metrics`, and to the log.

The scheduler lives in another process than the HTTP server. It writes its series to a file, and a
vLLM plug-in in the server reads them at each scrape. Where PROMETHEUS_MULTIPROC_DIR is set, as vLLM
sets it for several servers, prometheus_client carries them by itself.
"""

import atexit
import contextlib
import logging
import os
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpusa.online import Metrics

FOLDER = "GPUSA_METRICS_DIR"
WRITE_SECONDS, LOG_SECONDS = 1.0, 10.0


def register() -> None:
    """vLLM calls this in each of its processes. The first names a folder for the rest."""
    if FOLDER not in os.environ and "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        from prometheus_client import REGISTRY

        folder = os.environ[FOLDER] = os.path.join(
            tempfile.gettempdir(), f"gpusa-{uuid.uuid4().hex}"
        )
        REGISTRY.register(_Files(Path(folder)))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


class _Files:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def collect(self) -> Iterable[Any]:
        if not (paths := list(self._folder.glob("*.prom"))):
            return []  # a vLLM without the hook loads no more of gpusa than this file
        from prometheus_client.parser import text_string_to_metric_families

        from gpusa.online import merge

        families: list[Any] = []
        for path in paths:
            with contextlib.suppress(OSError, ValueError):
                families += text_string_to_metric_families(path.read_text("utf-8"))
        return merge(families)


class Reporter:
    """Writes on a thread of its own, so that a slow disk or log cannot stall a step."""

    def __init__(self, engine: str, metrics: "Metrics", log: logging.Logger) -> None:
        self._stop = threading.Event()
        threading.Thread(
            target=self._run, args=(engine, metrics, log), name="gpusa-metrics", daemon=True
        ).start()

    def close(self) -> None:
        self._stop.set()

    def _run(self, engine: str, metrics: "Metrics", log: logging.Logger) -> None:
        from prometheus_client import write_to_textfile

        folder, written, logged, logged_at = os.environ.get(FOLDER), None, metrics.summary(), 0.0
        while not self._stop.wait(WRITE_SECONDS):
            metrics.settle()
            summary = metrics.summary()
            if folder and summary != written:
                with contextlib.suppress(OSError):
                    os.makedirs(folder, 0o700, exist_ok=True)
                    write_to_textfile(os.path.join(folder, f"{engine}.prom"), metrics.registry)
                    written = summary
            if summary != logged and time.monotonic() - logged_at >= LOG_SECONDS:
                log.info("%s", summary)
                logged, logged_at = summary, time.monotonic()
