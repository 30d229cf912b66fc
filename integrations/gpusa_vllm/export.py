"""Carry the engine's metrics to vLLM's `/metrics`, and to the log.

The scheduler lives in a child process of the HTTP server. It writes its series to a file, and a
vLLM plug-in in the server reads its children's files at each scrape. Where PROMETHEUS_MULTIPROC_DIR
is set, as vLLM sets it for several servers, prometheus_client carries them by itself.
"""

import contextlib
import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpusa.online import Metrics

PREFIX, FILE = "gpusa-metrics-", "metrics.prom"  # a folder's name goes on with its process's id
WRITE_SECONDS, LOG_SECONDS = 1.0, 10.0


def register() -> None:
    """vLLM calls this in each of its processes, before it is known which of them serves HTTP, or
    whether the hook is used. So it only adds a collector, which has no series without the hook."""
    from prometheus_client import REGISTRY

    REGISTRY.register(_Files())


class _Files:
    def describe(self) -> Iterable[Any]:
        return []

    def collect(self) -> Iterable[Any]:
        paths = [path for path in Path(tempfile.gettempdir()).glob(f"{PREFIX}*") if _ours(path)]
        if not paths:
            return []  # a vLLM without the hook loads no more of gpusa than this file
        from prometheus_client.parser import text_string_to_metric_families

        from gpusa.online import merge

        families: list[Any] = []
        for path in paths:
            with contextlib.suppress(OSError, ValueError):
                families += text_string_to_metric_families((path / FILE).read_text("utf-8"))
        return merge(families)


def _ours(folder: Path) -> bool:
    """Whether this process or a descendant writes it, and no earlier one that had the same id."""
    import psutil

    with contextlib.suppress(OSError, ValueError, psutil.Error):
        writer, made = psutil.Process(int(folder.name.split("-")[2])), folder.stat()
        current = made.st_uid == os.getuid() and made.st_mtime >= writer.create_time()
        return current and os.getpid() in (process.pid for process in (writer, *writer.parents()))
    return False


class Reporter:
    """Writes on a thread of its own, so that a slow disk or log cannot stall a step."""

    def __init__(
        self, metrics: "Metrics", log: logging.Logger, address: tuple[str, int] | None
    ) -> None:
        """With an `address`, the series are also served there."""
        from prometheus_client import start_http_server

        self._stop, self._server = threading.Event(), None
        if address:
            self._server, _ = start_http_server(address[1], address[0], metrics.registry)
        self._thread = threading.Thread(
            target=self._run, args=(metrics, log), name="gpusa-metrics", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(WRITE_SECONDS)
        if self._server:
            self._server.shutdown()
            self._server.server_close()

    def _run(self, metrics: "Metrics", log: logging.Logger) -> None:
        from prometheus_client import write_to_textfile

        folder, written, logged, logged_at = None, None, metrics.summary(), 0.0
        while not self._stop.wait(WRITE_SECONDS):
            metrics.settle()
            summary = metrics.summary()
            if summary != written:
                with contextlib.suppress(OSError):
                    folder = folder or tempfile.TemporaryDirectory(prefix=f"{PREFIX}{os.getpid()}-")
                    os.makedirs(folder.name, 0o700, exist_ok=True)  # in case it was tidied away
                    write_to_textfile(os.path.join(folder.name, FILE), metrics.registry)
                    written = summary
            if summary != logged and time.monotonic() - logged_at >= LOG_SECONDS:
                log.info("%s", summary)
                logged, logged_at = summary, time.monotonic()
        if folder:
            folder.cleanup()
