"""The highest few values so far, each with its seat, as a min-heap."""

from gpusa_kernels.cpu.jit import Array, inlined, unsigned


@inlined
def replace_least(values: Array, seats: Array, size: int, value: float, seat: int) -> None:
    """Replace the least entry. `values[size]` must be no less than `value`."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += values[unsigned(child + 1)] < values[unsigned(child)]
        if values[unsigned(child)] >= value:
            break
        values[unsigned(at)], seats[unsigned(at)] = values[unsigned(child)], seats[unsigned(child)]
        at = child
    values[unsigned(at)], seats[unsigned(at)] = value, seat
