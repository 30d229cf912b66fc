"""The records of production tools, each made up from its schema, and files too long to read."""

import gzip
import json

import numpy as np
import pytest

from gpusa.readers import traces
from gpusa.readers.logs import read_log
from gpusa.readers.traces import read_trace

# (arrival in s, prompt, TTFT and e2e in ms)
TRUE = (1_790_000_000, 100, 250, 1000), (1_790_000_002, 200, 500, 2000)


def span(at, prompt, ttft, e2e):
    values = {"usage.prompt_tokens": {"intValue": str(prompt)}}
    values["usage.completion_tokens"] = {"intValue": "3"}
    values["latency.time_to_first_token"] = {"doubleValue": ttft / 1000}
    values["latency.e2e"] = {"doubleValue": e2e / 1000}
    attributes = [{"key": f"gen_ai.{key}", "value": value} for key, value in values.items()]
    own = {"name": "llm_request", "startTimeUnixNano": str(at * 10**9), "attributes": attributes}
    return [{"resourceSpans": [{"scopeSpans": [{"spans": [own | {"name": "tokenize"}, own]}]}]}]


def reply(at, prompt, ttft, e2e):
    metrics = {"queue_time_ms": ttft - 50, "time_to_first_token_ms": 50}
    usage = {"prompt_tokens": prompt, "completion_tokens": 3}
    return [
        {"created": at, "usage": usage, "metrics": metrics | {"generation_time_ms": e2e - ttft}}
    ]


def litellm(at, prompt, ttft, e2e):
    times = (f"{np.datetime64(1000 * at + ms, 'ms')}Z" for ms in (0, ttft, e2e))
    row = dict(zip(("startTime", "completionStartTime", "endTime"), times, strict=True))
    row |= {"prompt_tokens": prompt, "completion_tokens": 3, "cache_hit": "None"}
    return [row | {"cache_hit": "True"}, row | {"status": "failure"}, row]


def aiperf(at, prompt, ttft, e2e):
    metrics = {
        "input_sequence_length": {"value": prompt, "unit": "tokens"},
        "output_sequence_length": {"value": 3, "unit": "tokens"},
        "time_to_first_token": {"value": ttft, "unit": "ms"},
        "request_latency": {"value": e2e / 1000, "unit": "s"},
    }
    record = {"metadata": {"request_start_ns": at * 10**9}, "metrics": metrics, "error": None}
    return [record, record | {"metrics": {}, "error": {"code": 500}}]


def write(path, rows):
    path.write_text("\n".join(map(json.dumps, rows)))
    return path


@pytest.mark.parametrize("records", [span, reply, litellm, aiperf])
def test_logs(tmp_path, records):
    log = read_log(write(tmp_path / "log", [r for row in TRUE[::-1] for r in records(*row)]), {})
    assert log.trace.at_ms.tolist() == [0, 2000] and log.trace.input_len.tolist() == [100, 200]
    assert (log.ttft_ms.tolist(), log.e2e_ms.tolist()) == ([250, 500], [1000, 2000])


def test_litellm_has_no_first_token_of_a_reply_that_was_not_streamed(tmp_path):
    log = read_log(write(tmp_path / "log", litellm(1_790_000_000, 100, 900, 900)), {})
    assert np.isnan(log.ttft_ms).all() and log.e2e_ms.tolist() == [900]


def test_sub_agents_are_sessions_and_hashes_are_local(tmp_path):
    def turn(at):
        return {"t": at, "in": 128, "out": 5, "hash_ids": [1, 2], "think_time": 2}

    agent = {"t": 10, "type": "subagent", "agent_id": "a", "requests": [turn(1), turn(5)]}
    session = {"block_size": 64, "hash_id_scope": "local", "requests": [turn(0), agent, turn(30)]}
    trace = read_trace(write(tmp_path / "t", [session | {"id": name} for name in "xy"]))
    assert trace.at_ms.tolist() == [0] * 4 + [11_000] * 4 and len(set(trace.session)) == 4
    assert trace.delay_ms[1::2].tolist() == [2000] * 4
    assert trace.hash_ids[0] == trace.hash_ids[4] != trace.hash_ids[2]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("when,size\n1,2", "the format is not known; its columns are 'when', 'size'"),
        ("time_s,input_len,output_len\n1790000000000,1,1", "its name says s, but .* in ms"),
        ('{"resourceSpans": [3]}', "row 1: this is not whole as OpenTelemetry"),
        ('{"gpusa_request_log": 2, "input_len": 1, "output_len": 1}', "version 2 is not known"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (path := tmp_path / "t").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_trace(path)


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize("order", [1, -1])
def test_no_more_is_read_than_is_needed(tmp_path, monkeypatch, command, packed, order):
    """A file in order may go on with anything. One that is not gives the same requests."""
    monkeypatch.setattr(traces, "SPARE_ROWS", 100)
    rows = [f"{k},{10 + k},5" for k in range(5000)][::order] + ["x,y,z"] * (order == 1)
    (path := tmp_path / "t").write_bytes(
        packed("\n".join(["time_s,input_len,output_len", *rows]).encode())
    )
    (head := tmp_path / "head").write_text(
        "\n".join(["time_s,input_len,output_len", *rows[::order][:30]])
    )
    flags = "--requests", 30, "--policy", "fcfs", "--json"
    long, short = (json.loads(command("simulate", file, *flags)[1]) for file in (path, head))
    assert long["policies"] == short["policies"]
    assert long["traces"]["default"]["whole"] == (order == -1)


def test_the_files_of_the_data_folder(shared):
    right = {"otlp.jsonl": (30, 496), "per_request_metrics.jsonl": (30, 496)}
    for name, wanted in (right | {"litellm.json": (32, 73), "aiperf.jsonl": (40, 88)}).items():
        log = read_log(shared / "inputs" / name, {})
        assert (len(log.ttft_ms), round(log.ttft_ms.mean())) == wanted
    assert len(read_trace(shared / "inputs/weka_subagent.json").at_ms) == 11
