"""What all the Triton kernels share."""

from contextlib import AbstractContextManager, nullcontext

import torch
import triton
import triton.language as tl

from gpusa_kernels import hashing

_MIX_1, _MIX_2 = tl.constexpr(hashing.MIX_1), tl.constexpr(hashing.MIX_2)
_CHAIN_STRIDE = tl.constexpr(hashing.CHAIN_STRIDE)


@triton.jit
def mix(word: tl.tensor) -> tl.tensor:
    """`hashing.mix`, of uint32."""
    word = (word ^ word >> 16) * _MIX_1
    word = (word ^ word >> 15) * _MIX_2
    return word ^ word >> 15


@triton.jit
def chain_key(seed: tl.tensor, chain: tl.tensor) -> tl.tensor:
    return mix((seed + chain.to(tl.int64) * _CHAIN_STRIDE).to(tl.uint32))


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whatever device the tensors are on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
