"""A line of JSON for each request that leaves an engine. It never has any of a request's text."""

import json
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpusa.online.sequence import SeqState
from gpusa.online.terms import SLO_FIELDS
from gpusa.readers.formats import LOG_MARK, LOG_VERSION

MOST_UNWRITTEN = 100_000  # lines; if the disk hangs, the oldest are dropped
WRITE_SECONDS = 0.5
LONGEST_LINE = 1500  # bytes, with a class's name of 64 characters that all need escapes


class RequestLog:
    """The engine's thread calls `add`, and a thread of its own writes."""

    def __init__(
        self, path: str, engine: int, most_bytes: int, failed: Callable[[OSError], object]
    ) -> None:
        """Each engine but the first has a file of its own, with its number in the name."""
        given, self._failed = Path(path), failed
        self._path = given.with_stem(f"{given.stem}-{engine}") if engine else given
        self._most_bytes, self._lines = most_bytes, deque[dict[str, Any]](maxlen=MOST_UNWRITTEN)
        self.about: dict[str, Any] = {"engine": engine}  # stands in every line
        try:
            self._path.open("a").close()
        except OSError as error:
            raise ValueError(f"gpusa.request_log: {self._path}: {error.strerror}") from None
        self._epoch_s, self._stop = 0.0, threading.Event()
        self._thread = threading.Thread(target=self._run, name="gpusa-request-log", daemon=True)
        self._thread.start()

    def add(self, seq: SeqState, outcome: str, mode: str, now_ms: float) -> None:
        """Times count from its arrival at this server."""
        arrived, first = seq.arrived_ms + seq.claimed_ms, seq.first_token_ms
        self._epoch_s = self._epoch_s or time.time() - now_ms / 1000  # so that no clock step shows
        slos = (ms if ms < math.inf else None for ms in seq.slo)
        line = {
            LOG_MARK: LOG_VERSION,
            "arrival_time_s": round(self._epoch_s + arrived / 1000, 6),
            "ttft_ms": None if first is None else round(min(first, now_ms) - arrived, 3),
            "e2e_ms": round(now_ms - arrived, 3),
            "input_len": seq.input_len,
            "output_len": max(int(seq.generated), int(outcome not in ("aborted", "shed"))),
            **dict(zip(("cached_tokens", "shared_tokens"), seq.reused or (0, 0), strict=True)),
            "output_len_hint": seq.hint,
            "slo_class": seq.task_class,
            **dict(zip(SLO_FIELDS, slos, strict=True)),
            "outcome": outcome,
            "mode": mode,
        }
        self._lines.append(line | self.about)

    def close(self) -> None:
        self._stop.set()
        self._thread.join(4 * WRITE_SECONDS)

    def _run(self) -> None:
        stopped = False
        while not stopped:
            stopped = self._stop.wait(WRITE_SECONDS)
            try:
                self._write()
            except OSError as error:
                self._failed(error)

    def _write(self) -> None:
        """A file that has half of the limit becomes PATH.1, in place of the one before."""
        while self._lines:
            with self._path.open("ab", buffering=0) as file:
                size, text = os.fstat(file.fileno()).st_size, bytearray()
                while self._lines and size + len(text) + LONGEST_LINE <= self._most_bytes / 2:
                    text += json.dumps(self._lines.popleft()).encode() + b"\n"
                if file.write(text) < len(text):
                    file.truncate(size)  # so that no half of a line stays
                    raise OSError("the disk is full")
            if not text:
                os.replace(self._path, f"{self._path}.1")
