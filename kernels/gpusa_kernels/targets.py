"""Compile the kernels for a named GPU, with none present, and report what they use."""

import re
import subprocess
import tempfile
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from gpusa_kernels.batches.triton import moves, pairs, scoring
from gpusa_kernels.sequence import triton as sequence

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class Usage(NamedTuple):
    kernel: str
    target: str
    registers: int  # per thread
    spilled_bytes: int


def compile_all(target: str) -> list[Usage]:
    """Every kernel at every width. Does not work under TRITON_INTERPRET."""
    builds = [
        (scoring.score_kernel, "*fp64 *i32 *i32 *i32 *fp64 i32", {scoring.TILE: scoring.WARPS}),
        (
            moves.moves_kernel,
            "*fp64 *fp32 *fp32 *i32 *i32" + 4 * " i32" + 3 * " fp32",
            {moves.TILE: moves.WARPS},
        ),
        (
            pairs.pairs_kernel,
            "*fp64 *i32" + 5 * " *fp64" + " *i64 *fp64 *fp64" + 6 * " i32" + 2 * " fp32",
            pairs.WARPS,
        ),
        (sequence.score_kernel, "*fp64 *fp64 *i32 *i32 *fp64 i32", {sequence.TILE: sequence.WARPS}),
        (
            sequence.moves_kernel,
            "*fp64 *fp64 *i32 *i32 *fp64 *fp64" + 4 * " i32" + 2 * " fp32",
            {sequence.TILE: sequence.WARPS},
        ),
    ]
    return [
        _compile(kernel, types.split(), [width], {"num_warps": warps}, target)
        for kernel, types, widths in builds
        for width, warps in widths.items()
    ]


def _compile(
    kernel: Any, types: list[str], sizes: list[int], options: dict[str, int], target: str
) -> Usage:
    """`sizes` are the kernel's last arguments, which are constants."""
    signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(sizes), strict=True))
    constants = dict(zip(kernel.arg_names[len(types) :], sizes, strict=True))
    aligned = {(k,): [["tt.divisibility", 16]] for k, name in enumerate(types) if name[0] == "*"}
    source = ASTSource(kernel, signature, constants, aligned)
    assembly = triton.compile(source, target=TARGETS[target], options=options).asm
    figures = _nvidia(assembly["cubin"]) if "cubin" in assembly else _amd(assembly["amdgcn"])
    return Usage(f"{kernel.__module__}.{kernel.__name__}[{sizes[0]}]", target, *figures)


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


def _nvidia(cubin: bytes) -> tuple[int, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.check_output(command, text=True)
    spilled = _number(r"STACK:(\d+)", usage) + _number(r"LOCAL:(\d+)", usage)
    return _number(r"REG:(\d+)", usage), spilled


def _amd(code: str) -> tuple[int, int]:
    spilled = 4 * _number(r"\.vgpr_spill_count:\s+(\d+)", code)
    return _number(r"\.vgpr_count:\s+(\d+)", code), spilled
