"""Threads that share the rounds of one chain.

The leader opens a round, and each thread then claims parts of it, its own first. So the leader
waits only for a part that is under way, never for a helper that is late or has no core.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from gpusa_kernels.cpu.jit import Array, inlined, monotonic

MOST_THREADS, PARTS_EACH = 16, 4
# A board has a cache line for each counter: the round that is open, the parts finished in all
# rounds, and for each part the last round in which it was claimed.
OPEN, FINISHED, CLAIMED = range(3)
BOARD = CLAIMED + MOST_THREADS * PARTS_EACH, 8
OVER = 1 << 62  # in place of a round
SPIN_SECONDS = 3e-4  # after this, a waiting thread offers its core to the one that it waits for
PATIENCE_SECONDS = 0.05  # a helper leaves after this long without a round, in case none will come


def _atomic(operation: str) -> Any:
    """`function(board, counter, value)`, which returns what the counter held."""

    def typed(_: Any, board: Any, counter: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(board)(context, builder, arguments[0]).data
            address = builder.gep(data, [builder.mul(arguments[1], ir.IntType(64)(BOARD[1]))])
            if operation == "load":
                return builder.load_atomic(address, "acquire", 8)
            return builder.atomic_rmw(operation, address, arguments[2], "acq_rel")

        return numba.int64(board, numba.int64, numba.int64), generate

    return intrinsic(typed)


def _sched_yield(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(32), [])
        function = cgutils.get_or_insert_function(builder.module, prototype, "sched_yield")
        return builder.call(function, [])

    return numba.int32(), generate


load, add, raise_to = map(_atomic, ("load", "add", "max"))
_give_way: Any = intrinsic(_sched_yield)


@inlined
def await_count(board: Array, counter: int, least: int, seconds: float) -> int:
    """The counter once it is at least this, or OVER if that takes more than `seconds`."""
    value, began = load(board, counter, 0), 0.0
    while value < least:
        now = monotonic()
        began = began or now
        if now - began > seconds:
            return OVER
        if now - began > SPIN_SECONDS:
            _give_way()
        value = load(board, counter, 0)
    return int(value)
