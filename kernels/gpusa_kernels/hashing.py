"""Random numbers as a hash of a counter, so that all backends draw the same ones."""

from typing import Any

from gpusa_kernels.jit import inlined, unsigned

MIX_1, MIX_2 = 0x21F0AAAD, 0x735A2D97  # from Wellons' hash prospector
CHAIN_STRIDE = 0x3779B1  # sets the chains' counters apart


def mix_any(word: Any) -> Any:
    """A random 32-bit word for a Python integer, or for each in a tensor."""
    word = word & 0xFFFFFFFF
    word = (word ^ word >> 16) * MIX_1 & 0xFFFFFFFF
    word = (word ^ word >> 15) * MIX_2 & 0xFFFFFFFF
    return word ^ word >> 15


@inlined
def mix(counter: int) -> int:
    """The same in compiled code."""
    word = unsigned(counter)
    word = unsigned((word ^ word >> 16) * MIX_1)
    word = unsigned((word ^ word >> 15) * MIX_2)
    return unsigned(word ^ word >> 15)
