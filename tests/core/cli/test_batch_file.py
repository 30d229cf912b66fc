import json
import random
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples/backlog.csv"
ENGINE = "--model", "llama-70b-4xh100", "--steps", 5000


def line(name, prompt, **body):
    request = {"custom_id": name, "method": "POST", "url": "/v1/completions"}
    return json.dumps(
        request | {"body": {"prompt": prompt, "max_tokens": 9, **body}}, ensure_ascii=False
    )


@pytest.fixture
def lines():
    rng = random.Random(0)
    documents = [rng.choices(range(500), k=2000) for _ in range(12)]
    return [line(f"é\u2028{k}", [*documents[k % 12], k]) for k in range(120)]


@pytest.mark.parametrize("start, end", [("", "\n"), ("\ufeff", "\r\n\r\n")])
def test_the_same_lines_come_out_with_each_document_together(command, tmp_path, lines, start, end):
    (tmp_path / "in").write_bytes((start + end.join(lines)).encode())
    flags = "--kv-tokens", 5000, "--out", tmp_path / "out", "--json"
    status, out, _ = command("plan", tmp_path / "in", *ENGINE, *flags)
    report = json.loads(out)
    assert status == 0 and sorted(report["order"]) == list(range(120))
    assert (tmp_path / "out").read_text() == "".join(lines[k] + "\n" for k in report["order"])
    assert report["finish_ms"] < 0.4 * report["baselines"]["fcfs"]["finish_ms"]


def test_each_instance_gets_a_file(command, tmp_path, lines):
    (tmp_path / "in").write_text("\n".join(lines))
    command("plan", tmp_path / "in", *ENGINE, "--instances", 2, "--out", tmp_path / "out.jsonl")
    parts = [(tmp_path / f"out-{k}.jsonl").read_text().split("\n")[:-1] for k in range(2)]
    assert sorted(parts[0] + parts[1]) == sorted(lines) and len(parts[0]) == 60


def test_slos_come_from_fields_and_classes_and_a_salt_shares_nothing(command, tmp_path):
    def report(*lines):
        (tmp_path / "in").write_text("\n".join(lines))
        classes = json.dumps({"classes": {"now": {"slo_e2e_ms": 1}}})
        flags = "--config", classes, "--out", tmp_path / "out", "--json"
        return json.loads(command("plan", tmp_path / "in", *ENGINE, *flags)[1])

    fields = {"slo_class": "now"}, {"slo_ttft_ms": 1}, {"slo_e2e_ms": 1e6}, {}
    assert report(*(line("a", [1], vllm_xargs=own) for own in fields))["attainment"] == 0.5
    same, salted = (
        report(line("a", [1] * 9000), line("b", [1] * 9000, cache_salt=salt))
        for salt in (None, "x")
    )
    assert salted["finish_ms"] > 1.5 * same["finish_ms"]


@pytest.mark.parametrize(
    "bad, message",
    [
        ('{"custom_id": ', "row 2: not valid JSON"),
        ("[1]", "row 2: a line of an OpenAI batch file"),
        (line("b", "text"), "row 2: the prompt is text, so give --tokenizer"),
        (line("b", None), "row 2: the body has no messages"),
        (line("b", [1], max_tokens="many"), "row 2: max_tokens"),
        (line("b", [1], vllm_xargs={"slo_ttft": 5}), "row 2: it has the unknown field 'slo_ttft'"),
        (line("b", [1], max_tokens=500_000), "row 2: 500001 tokens is too large"),
    ],
)
def test_a_bad_line_is_named_and_nothing_is_written(command, tmp_path, bad, message):
    (tmp_path / "in").write_text(f"{line('a', [1])}\n{bad}\n")
    status, _, err = command("plan", tmp_path / "in", *ENGINE, "--out", tmp_path / "out")
    assert status == 2 and message in err and not (tmp_path / "out").exists()


def test_the_input_is_never_overwritten_or_damaged(command, tmp_path):
    (tmp_path / "in").write_bytes(line("é", [1]).encode("latin-1"))
    assert "overwritten" in command("plan", tmp_path / "in", "--out", tmp_path / "in")[2]
    assert "not UTF-8" in command("plan", tmp_path / "in", "--out", tmp_path / "out")[2]
    assert "--tokenizer" in command("plan", tmp_path / "in")[2]


def test_a_queue_is_shown_beside_four_sorts_with_advice_on_the_weight(command, tmp_path):
    status, out, err = command("plan", EXAMPLE, *ENGINE, "--plot", tmp_path / "plan.png")
    titles = "gpusa", "FCFS", "shortest first", "earliest deadline", "sorted by prefix", "ends (s)"
    assert status == 0 and all(title in out for title in titles)
    assert "--attainment-weight 8 would meet" in err and (tmp_path / "plan.png").stat().st_size


def test_tune_takes_an_engine(command, tmp_path):
    flags = "--chains", "1,4", "--seeds", 1, "--budget-ms", 5, "--out", tmp_path / "settings"
    status, out, _ = command(
        "tune", EXAMPLE, "--engine", "continuous", *ENGINE[:2], *flags, "--json"
    )
    assert status == 0 and json.loads(out)["best"]["g"] > 0
