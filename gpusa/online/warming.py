"""Compile or load all the code that scheduling uses, so that no step pays for it."""

import atexit
import contextlib
import gc
from functools import cache

from gpusa_kernels import cache as kernel_cache

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.online.dispatcher import Capacity, Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.replanning import Replanner
from gpusa.online.sequence import SeqState
from gpusa.online.timing import Step, Timing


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
    dispatcher.table.totals["plan_due"], replanner = True, Replanner(options)
    replanner.snapshot(dispatcher, 0.0)
    replanner.prepare()
    dispatcher.finish(seq, 1.0)
    dispatcher.lengths.refresh()
    with contextlib.suppress(OSError):  # a cache that cannot be written only makes starts slower
        kernel_cache.save()


def warm_up_elsewhere() -> None:
    """`warm_up` for a process that is serving, in which nothing may be compiled."""
    kernel_cache.compile_elsewhere(warm_up)


def freeze_heap() -> None:
    """For a server, once all is loaded. A full garbage collection would otherwise walk every
    object of torch and Numba, and stop all streams for a fifth of a second."""
    gc.freeze()
    atexit.register(gc.unfreeze)  # or Triton reports its objects as leaked
