import json

import pytest

FLAGS = "--requests", 300, "--model", "llama-3.1-8b-a100", "--slo", "chat:ttft=500,tpot=25"


def attainment(command, policy, rate, *flags):
    out = command("simulate", *FLAGS, "--policy", policy, "--rate", rate, "--json", *flags)[1]
    return json.loads(out)["policies"][policy]["attainment"]


def test_goodput_and_instances_agree_with_simulate(command, tmp_path):
    plot = tmp_path / "capacity.png"
    status, out, _ = command(
        "capacity", *FLAGS, "--policy", "fcfs,qoserve", "--rate", 30, "--json", "--plot", plot
    )
    results = json.loads(out)["policies"]
    assert status == 0 and plot.stat().st_size
    for name, result in results.items():
        goodput = result["goodput"]
        missed = min(point["rate"] for point in result["points"] if point["rate"] > goodput)
        assert attainment(command, name, goodput) >= 0.9 > attainment(command, name, missed)
        at_goodput = next(point for point in result["points"] if point["rate"] == goodput)
        assert at_goodput["fair"] and result["longest_wait_ms"] == at_goodput["longest_wait_ms"] > 0
        assert missed <= 1.02 * goodput
        assert result["instances"] == pytest.approx(30 / goodput, abs=1.5)
    assert results["qoserve"]["goodput"] > results["fcfs"]["goodput"]


def test_a_policy_that_strands_requests_gets_no_goodput_for_it(command, tmp_path):
    """The batched engine has no guard, so shortest first leaves the long requests to the end."""
    rows = [f"{k},{100 if k % 25 else 1900},{20 if k % 25 else 30}" for k in range(500)]
    (path := tmp_path / "t.csv").write_text("\n".join(["timestamp,input_len,output_len", *rows]))
    flags = "capacity", path, "--slo", "e2e=9000", "--engine", "batched", "--max-num-seqs", 1
    flags += "--policy", "sjf", "--json", "--max-wait-ms"
    (_, strict, err), (_, lax, _) = (command(*flags, ms) for ms in (0, 10**9))
    strict, lax = (json.loads(out)["policies"]["sjf"] for out in (strict, lax))
    unfair = [p for p in strict["points"] if not p["fair"] and p["attainment"] >= 0.9]
    assert strict["goodput"] < lax["goodput"] and unfair and "past the bound" in err


def test_an_slo_that_no_rate_meets(command):
    flags = "--slo", "code:e2e=1", "--policy", "fcfs", "--rate", 3
    status, out, err = command("capacity", *FLAGS, *flags)
    assert status == 0 and "none is enough" in out and "misses the target at any rate" in err


def test_without_slos_there_is_no_question(command, tmp_path):
    (path := tmp_path / "trace").write_text("input_len,output_len\n1,2\n")
    status, _, err = command("capacity", path)
    assert status == 2 and "no request has an SLO" in err
