import json
import os
import subprocess
import sys
from pathlib import Path

import oracle
import pytest

from gpusa import LatencyModel, Queue
from gpusa.cli import head_start
from gpusa.search import large
from gpusa.search.costs import Sizes

EXAMPLE = Path(__file__).parents[3] / "examples/queue.csv"


def test_json(command, model):
    status, out, _ = command("plan", EXAMPLE, "--max-batch", 4, "--steps", 5000, "--json")
    result = json.loads(out)
    assert status == 0 and result["g"] > result["baselines"]["sjf"]["g"]
    assert result["g"] == pytest.approx(oracle.g(Queue.read(EXAMPLE), model, result["batches"]))


def test_table_and_plot(command, tmp_path):
    status, out, _ = command("plan", EXAMPLE, "--max-batch", 1, "--plot", tmp_path / "plan.png")
    assert status == 0 and all(
        word in out for word in ("code-1", "shortest first", "FCFS", "28 more")
    )
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_first_plan_compiles_only_what_its_queue_needs(tmp_path):
    def plan():
        flags = "--max-batch", "1", "--steps", "100", "--json"
        return subprocess.run(
            [sys.executable, "-m", "gpusa", "plan", EXAMPLE, *flags],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )

    first, second = plan(), plan()
    modules = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbi")}
    assert modules == {"jobs", "orders", "scoring", "horizons", "greedy", "stepping"}
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout


HEAD_START = """
import sys
from gpusa.cli import head_start
kernels = head_start.anneal_rows, head_start.repartition_rows
head_start._anneal(), head_start._pairs()
before = "torch" in sys.modules, [kernel.signatures for kernel in kernels]
import gpusa
gpusa.schedule(gpusa.Queue([1, 2], 1), "qwen2.5-7b-2xv100", 2, steps=1)
assert before == (False, [kernel.signatures for kernel in kernels]), before
"""


def test_the_head_start_needs_no_torch_and_compiles_what_a_search_calls():
    ran = subprocess.run([sys.executable, "-c", HEAD_START], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("max_batch", [1, 2, 16, 128, 129])
@pytest.mark.parametrize("count", [0, 95, 96, 160, 161, 1023, 1032])
def test_the_head_start_knows_a_large_queue_by_its_lines(tmp_path, count, max_batch):
    (path := tmp_path / "q.csv").write_text("input_len,output_len\n" + "1,1\n" * count)
    assert head_start.looks_large(path, max_batch) == large.serves(Sizes(1, count, max_batch))


def test_the_head_start_leaves_a_pipe_unread():
    reader, writer = os.pipe()
    os.write(writer, rows := b"1,1\n" * 1000)
    os.close(writer)
    assert not head_start.looks_large(f"/dev/fd/{reader}", 4)
    with open(reader, "rb") as pipe:
        assert pipe.read() == rows


def test_a_command_that_has_used_triton_ends_without_a_report_of_leaks():
    pytest.importorskip("triton")
    flags = "--max-batch", "4", "--steps", "1", "--backend", "triton"
    command = [sys.executable, "-m", "gpusa", "plan", EXAMPLE, *flags]
    assert (
        "leaked" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    )


def test_ids_stay_text(command, tmp_path):
    (path := tmp_path / "q.csv").write_text("id,input_len,output_len\n[/red]:smile:\x1b[2J,1,1\n")
    assert r"[/red]:smile:\x1b[2J" in command("plan", path, "--max-batch", 1)[1]


def test_an_empty_queue(command, tmp_path):
    (path := tmp_path / "q.csv").write_text("input_len,output_len\n")
    assert json.loads(command("plan", path, "--max-batch", 2, "--json")[1])["batches"] == []
    assert command("plan", path, "--max-batch", 2, "--plot", tmp_path / "plan.svg")[0] == 0


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["absent.csv"], "absent.csv: No such file"),
        ([EXAMPLE, "--model", "llama"], "neither a file nor a preset"),
        ([EXAMPLE, "--model", "negative.json"], "queue.csv: row 2, column input_len: the model"),
        ([EXAMPLE, "--steps", "x"], "--steps"),
        ([EXAMPLE, "--budget-ms", "-1"], "budget_ms"),
        ([EXAMPLE, "--plot", "plan.doc"], "must end in"),
    ],
)
def test_bad_input_is_one_line(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    LatencyModel((0, 0, 0, -1), (0, 0, 0, 1)).save("negative.json")
    status, out, err = command("plan", *arguments, "--max-batch", 4)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
