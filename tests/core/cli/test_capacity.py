import json

import pytest

FLAGS = "--requests", 1500, "--model", "llama-3.1-8b-a100", "--slo", "chat:ttft=500,tpot=25"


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
    flags += "--model", "qwen2.5-7b-2xv100", "--policy", "sjf", "--json", "--max-wait-ms"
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
    status, _, err = command("capacity", path, "--model", "llama-3.1-8b-a100")
    assert status == 2 and "no request has an SLO" in err


def test_a_model_is_required(command):
    status, _, err = command("capacity", "--requests", 300)
    assert status == 2 and "give --model" in err


def test_too_short_a_trace_is_refused(command):
    slos = "--slo", "chat:e2e=60000", "--slo", "code:e2e=60000"
    status, out, err = command("capacity", "--requests", 50, *FLAGS[2:4], *slos)
    assert (status, out) == (2, "") and "even if all arrive at once" in err
    status, _, err = command("capacity", "--requests", 600, *FLAGS[2:], "--policy", "qoserve")
    assert status == 2 and "only because the trace ends" in err


def test_the_best_limits_are_flags_that_give_that_goodput(command):
    flags = *FLAGS, "--policy", "fcfs", "--max-num-seqs", 8
    usual, best = (
        json.loads(command("capacity", *flags, *more, "--json")[1])["policies"]["fcfs"]
        for more in ([], ["--best-limits"])
    )
    limits = command("capacity", *flags, "--best-limits")[1].split("fcfs: vllm serve MODEL")[1]
    assert best["goodput"] > 1.1 * usual["goodput"]
    assert attainment(command, "fcfs", best["goodput"], *limits.split()) >= 0.9


def sessions(path, count, idle_ms=2000):
    """Of 30 turns, each with 256 new tokens."""
    rows = (
        {
            "session_id": s,
            "input_length": 256 * (k + 1),
            "output_length": 20 + (7 * s + 13 * k) % 60,
        }
        | {"hash_ids": list(range(100 * s, 100 * s + k + 1))}
        | ({"delay": idle_ms * ((s + k) % 5) / 2} if k else {"timestamp": 1000 * s})
        for s in range(count)
        for k in range(30)
    )
    path.write_text("\n".join(map(json.dumps, rows)))
    limits = "--model", "llama-3.1-8b-a100", "--kv-tokens", 60_000
    return path, *limits, "--slo", "ttft=300,tpot=30", "--policy", "fcfs", "--json"


def test_sessions_are_sized_in_a_steady_state(command, tmp_path):
    short, long = (
        json.loads(command("capacity", *sessions(tmp_path / "t", count))[1])["policies"]["fcfs"]
        for count in (80, 200)
    )
    assert short["sessions"] == pytest.approx(long["sessions"], rel=0.25)
    # By Little's law, each session idles 2 s and is served for under 3 s in a turn.
    assert 2 < long["sessions"] / long["goodput"] < 5 and long["cache_hit_rate"] > 0.5
    status, _, err = command("capacity", *sessions(tmp_path / "t", 5))
    assert status == 2 and "only 5 concurrent sessions" in err


def test_idle_gaps_are_capped(command, tmp_path):
    reports = (
        command("capacity", *sessions(tmp_path / "t", 80, idle_ms), "--max-idle-ms", 1000)[1]
        for idle_ms in (2000, 10**7)
    )
    assert len({json.loads(out)["policies"]["fcfs"]["sessions"] for out in reports}) == 1
