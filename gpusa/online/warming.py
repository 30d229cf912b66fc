"""Compile or load all the code that scheduling uses, so that no step pays for it."""

import atexit
import gc
import subprocess
import sys
from functools import cache

from gpusa_kernels.cpu import missing_on_disk
from gpusa_kernels.engine import rule

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.online.dispatcher import Capacity, Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.sequence import SeqState
from gpusa.online.timing import Step, Timing

COMPILE_SECONDS = 1800


@cache
def warm_up() -> None:
    """Takes one request through a dispatcher of its own."""
    options, timing = Options(), Timing(LatencyModel.preset(DEFAULT_PRESET))
    timing.observe(Step(1, 1, 1, 1), 1.0)
    dispatcher = Dispatcher(options, Capacity(4, 8), Lengths(options), timing)
    dispatcher.add(seq := SeqState(None, 0.0, 1, hint=1.0))
    dispatcher.revise(seq, 0.0, 2.0)
    dispatcher.update([seq], 0.0)
    dispatcher.set_free_kv_tokens(100)
    dispatcher.refit()
    dispatcher.decide(0.0)
    dispatcher.finish(seq, 1.0)
    dispatcher.lengths.refresh()


def warm_up_elsewhere() -> None:
    """`warm_up` for a process that is serving. Compiling holds the GIL, so if the code is not on
    disk yet, another process puts it there."""
    if missing_on_disk(rule.decide):
        script = "import os, gpusa.online; os.nice(5); gpusa.online.warm_up()"
        subprocess.run([sys.executable, "-c", script], check=False, timeout=COMPILE_SECONDS)
    warm_up()


def freeze_heap() -> None:
    """For a server, once all is loaded. A full garbage collection would otherwise walk every
    object of torch and Numba, and stop all streams for a fifth of a second."""
    gc.freeze()
    atexit.register(gc.unfreeze)  # or Triton reports its objects as leaked
