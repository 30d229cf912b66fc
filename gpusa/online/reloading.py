"""Settings that change while a server runs."""

import json
import logging
import threading
from collections.abc import Callable, Mapping
from typing import Any

from gpusa.online.options import Options
from gpusa.readers.text import read_text

POLL_SECONDS = 1.0
LIVE = (
    *("mode", "classes", "default", "attainment_weight", "max_wait_ms", "max_pause_ms"),
    *("shed", "trust_clients", "tenant_share", "tenant_shares"),
)


def overridden(given: Mapping[str, Any]) -> Options:
    """The settings `given`, of which those in their `config_file` take the place."""
    path = Options.parse(given).config_file
    if path is None:
        return Options.parse(given)
    try:
        own = json.loads(read_text(path, 1 << 20))
        own = own.get("gpusa", own) if isinstance(own, dict) else own
        Options.parse(own)
        return Options.parse({**given, **own, "config_file": path})
    except OSError as error:
        raise ValueError(f"gpusa.config_file: {path}: {error.strerror}") from None
    except (RecursionError, ValueError) as error:
        raise ValueError(f"gpusa.config_file: {path}: {error}") from None


class Reloader:
    """Reads the `config_file` on a thread of its own. Any thread may read `options`, which is a new
    object after each change."""

    def __init__(self, given: Mapping[str, Any], log: logging.Logger) -> None:
        self._given, self._log, self.options = given, log, overridden(given)
        self._seen: Options | str = self.options  # what the file last gave, or its fault
        self._stop = threading.Event()

    def watch(self, changed: Callable[[Options], object], refused: Callable[[], object]) -> None:
        def run() -> None:
            while not self._stop.wait(POLL_SECONDS):
                self._poll(changed, refused)

        if self.options.config_file is not None:
            threading.Thread(target=run, name="gpusa-config", daemon=True).start()

    def close(self) -> None:
        self._stop.set()

    def _poll(self, changed: Callable[[Options], object], refused: Callable[[], object]) -> None:
        before = self._seen
        try:
            self._seen = new = overridden(self._given)
        except ValueError as error:
            self._seen = str(error)
            if self._seen != before:
                self._log.warning("gpusa: %s; the last good settings stay", error)
                refused()
            return
        if new != before:
            self.options = self.options.model_copy(update={k: getattr(new, k) for k in LIVE})
            self._log.warning("gpusa: now in %s", describe(self.options))
            if later := [name for name, value in new if value != getattr(self.options, name)]:
                self._log.warning("gpusa: a change of %s needs a restart", ", ".join(later))
            changed(self.options)


def describe(options: Options) -> str:
    """The mode and the classes, for the log."""
    tasks = {**options.classes, "default": options.default}
    slos = {
        name: [f"{key[4:-3]} {ms:g} ms" for key, ms in task if key[:3] == "slo" and ms is not None]
        for name, task in tasks.items()
    }
    classes = ", ".join(f"{name!r} ({', '.join(own) or 'no SLO'})" for name, own in slos.items())
    return f"mode {options.mode}{', shedding' * options.shed}; classes {classes}"
