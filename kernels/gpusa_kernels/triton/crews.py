"""Programs that share the work of one chain.

The work is a series of phases, each in so many parts, and a part needs all of the phase before it.
Programs draw tickets for the parts in order. So one waits only for programs that are running, and
the work is done, with the same result, however few of them the device has room for.

A crew's *board* is one int64, zero between launches: the parts finished in its high half, and the
tickets drawn in its low half.
"""

import triton
import triton.language as tl

BOARD = 16  # int64s from one board to the next, so that each has its own cache line


@triton.jit
def draw(
    board: tl.tensor, crew: tl.tensor, parts: tl.tensor, tickets: tl.tensor, last: tl.tensor
) -> tl.tensor:
    """Report the part `last` as finished (-1 for none), and return the next once it may begin.
    A ticket from `tickets` up means that there is none left."""
    tl.debug_barrier()  # all threads have stored their results
    ticket = last + 1
    if crew > 1:
        word = tl.atomic_add(board, ((last >= 0).to(tl.int64) << 32) + 1, sem="acq_rel")
        ticket = word.to(tl.int32)
        needed = tl.where(ticket < tickets, ticket - ticket % parts, 0)
        while word >> 32 < needed:
            word = tl.atomic_add(board, 0, sem="acquire")
        if ticket == tickets + crew - 1:  # the last to leave
            tl.store(board, 0)
        tl.debug_barrier()
    return ticket
