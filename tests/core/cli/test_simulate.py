import json

import pytest


@pytest.fixture
def trace(tmp_path):
    rows = [f"{k},{5000 if k == 2 else 100},{k % 5}" for k in range(20)]
    (path := tmp_path / "t.csv").write_text(
        "\n".join(["Timestamp,Request tokens,Response tokens", *rows])
    )
    return path


def test_json_and_skipped_rows(command, trace):
    status, out, err = command(
        "simulate",
        f"a={trace}",
        f"b={trace}",
        "--slo",
        "a:ttft=0",
        "--slo",
        "b:e2e=1e6,tpot=500",
        "--max-len",
        2048,
        "--json",
    )
    reports = json.loads(out)["policies"]
    assert status == 0 and list(reports) == ["fcfs", "sjf", "anneal"]
    assert reports["anneal"]["finished"] == 30 and reports["anneal"]["class_attainment"] == {
        "a": 0,
        "b": 1,
    }
    assert "skipped 4 rows failed" in err and "skipped 1 row longer than 2048" in err


def test_a_sweep_of_the_demo_with_a_plot(command, tmp_path):
    status, out, _ = command(
        "simulate", "--requests", 40, "--rate", "2,9", "--plot", tmp_path / "load.png"
    )
    assert status == 0 and out.count("40/40") == 6 and (tmp_path / "load.png").stat().st_size


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--slo", "chat:ttft=1"], "the classes are a"),
        (["--slo", "a:speed=1"], "not one of e2e=, ttft=, tpot="),
        (["--slo", "a:e2e=nan"], "--slo e2e must be a number"),
        (["--policy", "lifo"], "'lifo' is not one of"),
        (["--steps-out", "steps.jsonl"], "--steps-out needs one --policy"),
        (["--policy", "sjf", "--steps-out", "absent/steps.jsonl"], "cannot write a file there"),
        (["--qoserve-chunk", 0], "qoserve_chunk must be"),
        (["--rate", "0"], "rate must be"),
        (["--max-len", 5], "no request is left"),
        (["--kv-tokens", 200, "--instances", 2], "too large for every instance"),
        (["--config", '{"version": 2, "overdue_share": 0.1}'], "gpusa.overdue_share: no such"),
    ],
)
def test_bad_input(command, trace, arguments, message):
    status, out, err = command("simulate", f"a={trace}", *arguments)
    assert (status, out) == (2, "") and message in err.splitlines()[-1]


def test_the_longest_wait_is_printed(command, trace):
    flags = "simulate", trace, "--policy", "fcfs"
    wait_ms = json.loads(command(*flags, "--json")[1])["policies"]["fcfs"]["longest_wait_ms"]
    out = command(*flags)[1]
    assert wait_ms > 500 and "longest wait (s)" in out and f" {wait_ms / 1000:.2f} |" in out


def test_every_policy_has_the_same_router_unless_asked(command):
    def reports(*flags):
        given = "--requests", 80, "--rate", 12, "--instances", 2, "--policy", "fcfs,anneal"
        return json.loads(command("simulate", *given, *flags, "--json")[1])["policies"]

    default, in_turn = reports(), reports("--assign", "round-robin")
    assert default == reports("--assign", "work")
    assert all(default[name]["g"] != in_turn[name]["g"] for name in default)


def test_a_preset_brings_its_kv_cache(command, tmp_path):
    (path := tmp_path / "t.csv").write_text("Timestamp,Request tokens,Response tokens\n0,400000,1")
    flags = "simulate", path, "--policy", "fcfs", "--model", "qwen3-32b-2xh100"
    assert "each holding 318000" in command(*flags)[2]
    assert command(*flags, "--kv-tokens", 500_000)[0] == 0
