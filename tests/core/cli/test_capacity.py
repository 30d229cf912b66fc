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
        assert missed <= 1.02 * goodput
        assert result["instances"] == pytest.approx(30 / goodput, abs=1.5)
    assert results["qoserve"]["goodput"] > results["fcfs"]["goodput"]


def test_an_slo_that_no_rate_meets(command):
    flags = "--slo", "code:e2e=1", "--policy", "fcfs", "--rate", 3
    status, out, err = command("capacity", *FLAGS, *flags)
    assert status == 0 and "none is enough" in out and "misses the target at any rate" in err


def test_without_slos_there_is_no_question(command, tmp_path):
    (path := tmp_path / "trace").write_text("input_len,output_len\n1,2\n")
    status, _, err = command("capacity", path)
    assert status == 2 and "no request has an SLO" in err
