import json
import subprocess
import sys
from pathlib import Path

import oracle
import pytest

from gpusa import LatencyModel, Queue, schedule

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


def test_it_runs_the_same_search_as_the_library(command, model):
    out = command("plan", EXAMPLE, "--max-batch", 4, "--steps", 3000, "--seed", 5, "--json")[1]
    plan = schedule(Queue.read(EXAMPLE), model, 4, steps=3000, seed=5)
    assert json.loads(out)["batches"] == plan.batches()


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


def test_a_bar_in_an_id_stays_in_its_cell(command, tmp_path):
    (path := tmp_path / "q.csv").write_text('id,input_len,output_len\n"a|b",10,10\n')
    assert "| a\\|b " in command("plan", path, "--steps", 0)[1]
