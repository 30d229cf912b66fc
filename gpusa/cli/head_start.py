"""On a first run, compile the annealing kernel on a spare core. It needs no torch, so it can begin
before that is imported."""

import contextlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from multiprocessing.process import BaseProcess

import numpy as np
from gpusa_kernels.cpu import missing_on_disk
from gpusa_kernels.cpu.pairs import repartition_rows, workspace
from gpusa_kernels.cpu.seats import to_seats
from gpusa_kernels.cpu.stepping import anneal_rows
from gpusa_kernels.cpu.threads import CORES
from gpusa_kernels.problem import JOB_COLUMNS, Sweep

from gpusa.search.regimes import is_large

READ_BYTES = 1 << 20

_begun: list[BaseProcess] = []


def begin(by_pairs: bool = False) -> BaseProcess | None:
    """The process that does so, if one is of use. A fork is safe only while there is one thread."""
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    can_fork &= not multiprocessing.current_process().daemon
    kernel, work = (repartition_rows, _pairs) if by_pairs else (anneal_rows, _anneal)
    if not _begun and can_fork and CORES > 1 and missing_on_disk(kernel):
        _begun.append(fork(work))
    return _begun[0] if _begun else None


def finish() -> None:
    while _begun:
        _begun.pop().join()


def looks_large(queue: str, max_batch: int) -> bool:
    """By its lines, less a header. A wrong guess costs only time."""
    try:
        if not os.path.isfile(queue):  # a pipe can be read only once
            return False
        with open(queue, "rb") as file:
            return is_large(file.read(READ_BYTES).count(b"\n") - 1, max_batch)
    except OSError:  # the reader will say why
        return False


def fork(work: Callable[[], object]) -> BaseProcess:
    """What it compiles is then found on disk."""

    def quietly() -> None:
        with contextlib.suppress(BaseException):  # this process meets the same, and reports it
            work()

    process = multiprocessing.get_context("fork").Process(target=quietly, daemon=True)
    process.start()
    return process


def _anneal() -> None:
    jobs, terms = np.ones((1, 2, JOB_COLUMNS)), np.array([[2.0, 2, 0, 0, 0]])
    last, best = np.zeros((2, 1, 1, 2), np.int32)
    anneal_rows(0, 1, jobs, terms, 1.0, last, best, np.ones((1, 1)), (*Sweep(0, 0.0, 1.0, 1.0, 0),))


def _pairs() -> None:
    jobs, terms = np.ones((1, 2, JOB_COLUMNS)), np.array([[2.0, 2, 0, 0, 0]])
    seats, scores = to_seats(np.zeros((1, 1, 2), np.int32), terms, 3), np.empty((1, 1, 2))
    sweep, space = (*Sweep(0, 0.0, 1.0, 1.0, 0),), workspace(1, seats.shape[2])
    repartition_rows(0, 1, jobs, terms, 1.0, True, seats, scores, np.ones((1, 1)), sweep, space)
