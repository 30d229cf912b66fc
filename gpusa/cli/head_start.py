"""On a first run, compile the annealing kernel on a spare core. It needs no torch, so it can begin
before that is imported."""

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Callable
from functools import cache
from multiprocessing.process import BaseProcess

import numpy as np
from gpusa_kernels.cpu import missing_on_disk
from gpusa_kernels.cpu.stepping import anneal_rows
from gpusa_kernels.cpu.threads import CORES
from gpusa_kernels.problem import JOB_COLUMNS, Sweep


@cache
def begin() -> BaseProcess | None:
    """The process that does so, if one is of use. A fork is safe only while there is one thread."""
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    can_fork &= not multiprocessing.current_process().daemon
    return fork(_anneal) if can_fork and CORES > 1 and missing_on_disk(anneal_rows) else None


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
