import json

import numpy as np
import pytest

from gpusa import LatencyModel
from gpusa.online import Slo
from gpusa.readers.logs import read_log
from gpusa.simulation import workload
from gpusa.simulation.run import Setup, latencies

TRUE = LatencyModel((0.05, 0, 0, 12), (6e-5, 0.04, 0, 12))


def load(rate, count=200, skip=0):
    return workload.mix(workload.demo_traces(count + skip), {"chat": Slo()}, count, rate, skip)


def write_log(path, arrivals, keep=None):
    times = latencies(arrivals, TRUE, Setup()).T * np.random.default_rng(0).normal(1, 0.01, (1, 2))
    rows = [
        f"{a.at_ms},{a.input_len},{a.output_len},{ttft},{e2e}"
        for a, (ttft, e2e) in zip(arrivals, times, strict=True)
    ]
    path.write_text("\n".join(["time_ms,input_len,output_len,ttft_ms,e2e_ms", *rows[:keep]]))
    return path


def fit(command, log, *flags):
    status, out, err = command("fit", log, "--out", log.with_name("m.json"), "--json", *flags)
    assert status == 0, err
    return LatencyModel.load(log.with_name("m.json")), json.loads(out), err


def test_a_fit_at_one_load_predicts_another(command, tmp_path):
    model, report, _ = fit(command, write_log(tmp_path / "log", load(8)))
    got, wanted = (latencies(load(14), m, Setup()).mean(1) for m in (model, TRUE))
    assert got == pytest.approx(wanted, rel=0.05)
    assert abs(report["held_out_error"]["mean_e2e"]) < 0.02 and not report["cut_off"]


@pytest.mark.parametrize("rate, skip", [(14, 100), (20, 300)])
def test_a_whole_log_is_not_called_cut_off(command, tmp_path, rate, skip):
    _, report, err = fit(command, write_log(tmp_path / "log", load(rate, skip=skip)))
    assert not report["cut_off"] and "mid-traffic" not in err


def test_a_log_cut_off_in_mid_traffic(command, tmp_path):
    model, report, err = fit(command, write_log(tmp_path / "log", load(20, 400), keep=200))
    got, wanted = (latencies(load(14), m, Setup()).mean(1) for m in (model, TRUE))
    assert got == pytest.approx(wanted, rel=0.05) and report["cut_off"] and "mid-traffic" in err


def test_what_a_log_cannot_show_is_said(command, tmp_path):
    """With one request at a time, a step's fixed cost and a stream's are the same thing."""
    _, report, err = fit(command, write_log(tmp_path / "log", load(0.001, 40)))
    assert "decode" in report["undetermined"] and "does not determine" in err
    ranges = report["predictions"].values()
    assert all(spread["low"] <= spread["value"] <= spread["high"] for spread in ranges)


@pytest.mark.parametrize(
    "name, flags",
    [
        ("llama-3.1-8b_rtx4090", {"slots": 256, "kv_tokens": 41_408}),
        ("qwen3-32b_2xrtxpro6000", {"slots": 128}),
    ],
)
def test_half_of_a_real_gpus_log_gives_the_whole(command, shared, tmp_path, name, flags):
    source = shared / f"gpu_runs/{name}.jsonl"
    rows = sorted(map(json.loads, source.read_text().splitlines()), key=lambda r: r["queued_ts"])
    for row in rows[len(rows) // 2 :]:
        row["first_token_ts"] = row["last_token_ts"] = None
    (half := tmp_path / "half").write_text(json.dumps(rows))
    limit = ["--kv-tokens", flags["kv_tokens"]] if "kv_tokens" in flags else []
    model, *_ = fit(command, half, "--max-num-seqs", flags["slots"], *limit)
    log = read_log(source, {})
    got = latencies(workload.mix({"a": log.trace}, {}), model, Setup(**flags)).mean(1)
    assert got == pytest.approx([log.ttft_ms.mean(), log.e2e_ms.mean()], rel=0.03)


def test_too_short_a_log_and_overwriting_it(command, tmp_path):
    log = write_log(tmp_path / "log", load(1, 4))
    assert "needs 10 requests" in command("fit", log, "--out", tmp_path / "m")[2]
    assert "would be overwritten" in command("fit", log, "--out", log)[2]


@pytest.mark.parametrize("one_file", [False, True])
def test_the_logs_of_several_engines(command, tmp_path, one_file):
    logs = [write_log(tmp_path / f"log{k}", load(4 + 8 * k, 150, 150 * k)) for k in range(2)]
    if one_file:
        rows = [f"{row},{k}" for k, log in enumerate(logs) for row in log.read_text().split()[1:]]
        logs.pop(0)
        logs[0].write_text(
            "\n".join(["time_ms,input_len,output_len,ttft_ms,e2e_ms,dp_rank", *rows])
        )
    status, _, err = command("fit", *logs, "--out", out := tmp_path / "m.json")
    model = LatencyModel.load(out)
    got, wanted = (latencies(load(14), m, Setup()).mean(1) for m in (model, TRUE))
    assert got == pytest.approx(wanted, rel=0.05) and status == 0 and "2 engines" in err


def test_the_other_commands_use_the_stored_limits(command, tmp_path):
    limits = "--max-num-seqs", 64, "--max-num-batched-tokens", 1024, "--kv-tokens", 50_000
    fit(command, write_log(tmp_path / "log", load(2, 60)), *limits)
    model = "--model", tmp_path / "m.json"
    assert " ".join(map(str, limits)) in command("simulate", *model, "--requests", 20)[2]
    (queue := tmp_path / "queue").write_text("input_len,output_len\n60000,1")
    assert "at most 50000" in command("plan", queue, *model)[2]


def test_a_useless_fit_is_not_saved(command, tmp_path):
    """Every tenth request waited for something that the log does not show."""
    rows = [
        f"{5000 * k},100,20,{50 + 9000 * (k % 10 == 0)},{400 + 9000 * (k % 10 == 0)}"
        for k in range(40)
    ]
    (log := tmp_path / "log").write_text(
        "\n".join(["time_ms,input_len,output_len,ttft_ms,e2e_ms", *rows])
    )
    status, _, err = command("fit", log, "--out", tmp_path / "m.json")
    assert status == 2 and "was not saved" in err and not (tmp_path / "m.json").exists()
