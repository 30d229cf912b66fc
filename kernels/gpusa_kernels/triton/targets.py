"""Compile the kernels for a named GPU, with none present, and report what they use."""

import re
import subprocess
import tempfile
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from gpusa_kernels.triton import exchanges, launches, pairs, scoring, stepping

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
    loop_instructions: int  # in the longest loop: one step, or one part of every phase


def compile_all(target: str) -> list[Usage]:
    """Every kernel at every width. Does not work under TRITON_INTERPRET."""
    nvidia = TARGETS[target].backend == "cuda"
    types = ["*fp64", "*i32", "*i32", "*i32", "*fp64", "i32"]
    builds = [(scoring.score_kernel, types, [scoring.TILE], {"num_warps": scoring.WARPS})]
    types = ["*fp64", *["*fp32"] * 3, *["*i32"] * 2, *["i32"] * 4, *["fp32"] * 3]
    for width, warps in stepping.BLOCKS:
        builds.append((stepping.anneal_kernel, types, [width], {"num_warps": warps}))
    types = [*["*fp64"] * 3, "*i32", "*fp32", "*i64", *["i32"] * 7, *["fp32"] * 3]
    for width, tile, warps, resident in pairs.BLOCKS:
        options = launches.options(warps, resident, nvidia)
        builds.append((pairs.repartition_kernel, types, [width, tile], options))
    types = [*["*fp64"] * 2, "*i32", "*fp32", "*i64", *["i32"] * 7, "fp32"]
    for block in exchanges.BLOCKS:
        options = launches.options(block.warps, block.resident, nvidia)
        builds.append((exchanges.exchange_kernel, types, [block.seats], options))
    return [_compile(*build, target) for build in builds]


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
    return Usage(f"{kernel.__name__}[{sizes[0]}]", target, *figures)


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
    """Instructions spanned by the longest backward branch. A loop may close just after the
    kernel's last exit, but those further on are the returns of out-of-line handlers."""
    body, last_exit, rest = code.rpartition("EXIT")
    code = body + "".join(rest.splitlines(keepends=True)[:3]) if last_exit else code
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
