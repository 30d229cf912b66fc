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
        "import json; from gpusa_kernels.targets import compile_all;"
        f"print(json.dumps([usage._asdict() for usage in compile_all({target!r})]))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    usages = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert len(usages) == 8
    for usage in usages:
        assert usage["spilled_bytes"] == 0, usage
        assert 16 < usage["registers"] <= 255, usage


def test_no_whole_number_argument_is_a_reason_to_recompile():
    script = (
        "from gpusa_kernels.batches.triton import moves, pairs, scoring;"
        "kernels = scoring.score_kernel, moves.moves_kernel, pairs.pairs_kernel;"
        "print(*(p.do_not_specialize for k in kernels for p in k.params if p.annotation == 'i32'))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    marks = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert set(marks.split()) == {"True"}
