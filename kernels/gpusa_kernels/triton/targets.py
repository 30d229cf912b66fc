"""Compile the kernels for a named GPU, with none present, and report what they use."""

import re
import subprocess
import tempfile
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from gpusa_kernels.triton import launches, pairs, rollouts, scoring, stepping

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
    loop_instructions: int  # in the longest loop: one step, or one tile


def compile_all(target: str) -> list[Usage]:
    """Every kernel at every width. Does not work under TRITON_INTERPRET."""
    types = ["*fp64", "*i32", "*i32", "*i32", "*fp64", "i32"]
    usages = [_compile(scoring.score_kernel, types, scoring.TILE, scoring.WARPS, target)]
    types = ["*fp64", *["*fp32"] * 3, *["*i32"] * 2, *["i32"] * 4, *["fp32"] * 3]
    usages += [_compile(stepping.anneal_kernel, types, *shape, target) for shape in stepping.BLOCKS]
    types = [*["*fp64"] * 3, "*i32", *["*fp32"] * 2, *["i32"] * 6, *["fp32"] * 3]
    usages += [_compile(pairs.repartition_kernel, types, *shape, target) for shape in pairs.BLOCKS]
    types = [*["*fp32"] * 5, *["i32"] * 4]
    return usages + [
        _compile(rollouts.rollout_kernel, types, *shape, target) for shape in rollouts.BLOCKS
    ]


def _compile(kernel: Any, types: list[str], width: int, warps: int, target: str) -> Usage:
    signature = dict(zip(kernel.arg_names, [*types, "constexpr"], strict=True))
    aligned = {(k,): [["tt.divisibility", 16]] for k, name in enumerate(types) if name[0] == "*"}
    source = ASTSource(kernel, signature, {kernel.arg_names[-1]: width}, aligned)
    options = {"num_warps": warps}
    if kernel in (pairs.repartition_kernel, rollouts.rollout_kernel):
        resident = rollouts.RESIDENT[width] if kernel is rollouts.rollout_kernel else 1
        options = launches.options(warps, resident, TARGETS[target].backend == "cuda")
    assembly = triton.compile(source, target=TARGETS[target], options=options).asm
    figures = _nvidia(assembly["cubin"]) if "cubin" in assembly else _amd(assembly["amdgcn"])
    return Usage(f"{kernel.__name__}[{width}]", target, *figures)


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


def _nvidia(cubin: bytes) -> tuple[int, int, int]:
    tools = triton.knobs.nvidia
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage = subprocess.check_output([tools.cuobjdump.path, "-res-usage", file.name], text=True)
        listing = [tools.nvdisasm.path, "-c", file.name]
        code = subprocess.check_output(listing, text=True, stderr=subprocess.DEVNULL)
    spilled = _number(r"STACK:(\d+)", usage) + _number(r"LOCAL:(\d+)", usage)
    return _number(r"REG:(\d+)", usage), spilled, _loop(code, r"\.L_x_\d+", r"/\*[0-9a-f]{4,}\*/")


def _amd(code: str) -> tuple[int, int, int]:
    spilled = 4 * _number(r"\.vgpr_spill_count:\s+(\d+)", code)
    loop = _loop(code, r"\.LBB\d+_\d+", r"^\s+(?:[sv]|ds|global|buffer)_")
    return _number(r"\.vgpr_count:\s+(\d+)", code), spilled, loop


def _loop(code: str, label: str, instruction: str) -> int:
    """Instructions spanned by the longest backward branch. Those past the kernel's last exit are
    the returns of out-of-line handlers, and no loops."""
    code = code.rpartition("EXIT")[0] or code
    seen: dict[str, int] = {}
    count = longest = 0
    for line in code.splitlines():
        if defined := re.match(f"({label}):", line):
            seen[defined[1]] = count
        elif re.search(instruction, line):
            count += 1
            if (used := re.search(label, line)) and used[0] in seen:
                longest = max(longest, count - seen[used[0]])
    return longest
