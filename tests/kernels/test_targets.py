import json
import os
import subprocess
import sys

import pytest

pytest.importorskip("triton")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_kernels_compile_without_spills(target):
    script = (
        "import json; from gpusa_kernels.triton.targets import compile_all;"
        f"print(json.dumps([usage._asdict() for usage in compile_all({target!r})]))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    usages = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert len(usages) == 11
    for usage in usages:
        assert usage["spilled_bytes"] == 0, usage
        assert 16 < usage["registers"] < 255 and usage["loop_instructions"] > 100, usage


def test_no_whole_number_argument_is_a_reason_to_recompile():
    script = (
        "from gpusa_kernels.triton import exchanges, pairs, scoring, stepping;"
        "kernels = scoring.score_kernel, stepping.anneal_kernel,"
        " pairs.repartition_kernel, exchanges.exchange_kernel;"
        "print(*(p.name for k in kernels for p in k.params"
        " if p.annotation == 'i32' and p.do_not_specialize))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    names = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert names.split() == [
        *("count", "padded", "chains", "steps", "seed"),
        *("padded", "count", "width", "chains", "crew", "steps", "seed") * 2,
    ]
