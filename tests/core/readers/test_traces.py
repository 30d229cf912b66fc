import gzip
import json
import math

import pandas as pd
import pytest

from gpusa.readers import traces
from gpusa.readers.traces import read_trace, read_traces


def lines(times, **more):
    rows = zip(times, (100, 200), (7, 8), strict=True)
    return "\n".join(
        json.dumps({"timestamp": t, "input_length": i, "output_length": o, **more})
        for t, i, o in rows
    )


BENCH = {
    "date": "x",
    "input_lens": [100, 5, 200],
    "output_lens": [7, 3, 8],
    "start_times": [9.5, 10, 11],
    "errors": ["", "boom", ""],
}
VIDUR = "arrived_at,num_prefill_tokens,num_decode_tokens\n0.0,100,7\n1.5,200,8"
FRAME = pd.DataFrame({"time_ms": [10, 1510], "input_len": [100, 200], "output_len": [7, 8]})
FORMATS = {
    "azure": (
        "TIMESTAMP,ContextTokens,GeneratedTokens\n"
        "2023-11-16 23:59:59.0000000,100,7\n2023-11-17 00:00:00.5,200,8",
        0,
    ),
    "mooncake": (lines((0, 1500), hash_ids=[1, 2]), 0),
    "guidellm": (lines((0.25, 1.75)), 0),
    "burstgpt": (
        "Timestamp,Model,Request tokens,Response tokens\n"
        "6.5,GPT,200,8\n5,GPT,100,7\n6,GPT,9,0\n7,GPT,,1",
        2,
    ),
    "vllm bench": (json.dumps(BENCH, indent=1), 1),
    "vllm bench, appended": (
        '{"input_lens": [100], "output_lens": [7], "start_times": [2]}\n'
        '{"input_lens": [200], "output_lens": [8], "start_times": [3.5]}',
        0,
    ),
    "vidur": (VIDUR, 0),
    "a time of NaN": (VIDUR + "\nNaN,5,5", 1),
    "decimal commas": ('Timestamp,Request tokens,Response tokens\n"1,25",100,7\n"2,75",200,8', 0),
    "llmservingsim": ("arrival_time_ns,input_toks,output_toks\n0,100,7\n1500000000,200,8", 0),
    "openai": (
        "\n".join(
            json.dumps({"created": at, "usage": {"prompt_tokens": i, "completion_tokens": o}})
            for at, i, o in ((1.7e9, 100, 7), (1.7e9 + 1.5, 200, 8))
        ),
        0,
    ),
    "no error, and long text": (
        "time_s,input_len,output_len,errors,prompt\n"
        f'0,100,7,0,"{"a,b " * 50_000}"\n1.5,200,8,0,"two\nlines"',
        0,
    ),
    **{
        f"epoch in {unit}": (lines((17 * 10 ** (8 + k), (17 * 10**8 + 1.5) * 10**k)), 0)
        for unit, k in (("s", 0), ("ms", 3), ("us", 6), ("ns", 9))
    },
    **{
        f"pandas {orient}": (FRAME.to_json(orient=orient), 0)
        for orient in ("columns", "records", "index", "split", "table")
    },
    **{
        f"dates like {first}": (
            f"TIMESTAMP;ContextTokens;GeneratedTokens\n{first};100;7\n{second};200;8",
            0,
        )
        for first, second in (
            ("1/31/2024 11:59:59 PM", "2/1/2024 12:00:00.5 AM"),
            ("01/02/2024 23:59:59", "02/02/2024 00:00:00.5"),
            ("31.01.2024 23:59:59", "01.02.2024 00:00:00,5"),
            ("2024-01-31 10:00:00 UTC", "2024-01-31 10:00:01.5 UTC"),
            ("2024-03-31 01:59:59 CET", "2024-03-31 03:00:00.5 CEST"),
            ("2024-01-31T10:00:00Z", "2024-01-31T12:00:01.5+02:00"),
        )
    },
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "gzip"])
@pytest.mark.parametrize("name", FORMATS)
def test_published_formats(tmp_path, name, encoding):
    text, path = FORMATS[name][0], tmp_path / "trace"
    path.write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    trace = read_trace(path)
    assert [column.tolist() for column in trace[:3]] == [[0, 1500], [100, 200], [7, 8]]
    assert sum(trace.skipped.values()) == FORMATS[name][1]


def test_any_table_through_a_mapping(tmp_path):
    (path := tmp_path / "trace").write_text("My log\nWhen;In;Out\n1,5;100;7\n3;200;8\n")
    columns = {"time": "when", "input": "in", "output": "out"}
    assert read_trace(path, columns, "s").at_ms.tolist() == [0, 1500]
    with pytest.raises(ValueError, match="unit is ambiguous"):
        read_trace(path, columns)
    with pytest.raises(ValueError, match="--columns"):
        read_trace(path)


@pytest.mark.parametrize("text", [lines((0, 3)), lines((0, 3), hash_ids=[]), lines((0.5, 9000.5))])
def test_an_ambiguous_unit_is_not_guessed(tmp_path, text):
    (path := tmp_path / "trace").write_text(text)
    with pytest.raises(ValueError, match="--time-unit"):
        read_trace(path)
    assert len(read_trace(path, rescaled=True).at_ms) == 2


@pytest.mark.parametrize(
    "row, message",
    [("31/31/2024 10:00,1,1", "TIMESTAMP: '31/31"), ("2024-01-02,-1,1", "ContextTokens: -1")],
)
def test_errors_name_the_place(tmp_path, row, message):
    (path := tmp_path / "trace").write_text(f"{FORMATS['azure'][0]}\n{row}")
    with pytest.raises(ValueError, match=f"row 4, column {message}"):
        read_trace(path)


def test_the_public_traces(shared):
    code = read_trace(shared / "traces/AzureLLMInferenceTrace_code.csv")
    assert len(code.at_ms) == 8819 and code.at_ms[1] == pytest.approx(52, abs=0.01)
    assert len(read_trace(shared / "traces/mooncake_conversation_first2000.jsonl").at_ms) == 2000


def test_a_named_column_must_be_there(tmp_path):
    (path := tmp_path / "trace").write_text(VIDUR)
    with pytest.raises(ValueError, match=r"column prefill is missing.*named in --columns"):
        read_trace(path, {"input": "prefill"})


def test_flags_for_one_trace_leave_the_other_alone(tmp_path):
    paths = {name: tmp_path / name for name in "ab"}
    paths["a"].write_text("at,in,out\n0,100,7\n1.5,200,8")
    paths["b"].write_text(FORMATS["mooncake"][0])
    columns = {"time": "at", "input": "in", "output": "out"}
    for name in (None, "a"):
        found = read_traces(paths, {name: columns}, {name: "s"}, rescaled=False)
        assert [trace.at_ms.tolist() for trace in found.values()] == [[0, 1500]] * 2


def test_lengths_alone_need_a_rate(tmp_path):
    (path := tmp_path / "trace").write_text('{"input_lens": [100, 200], "output_lens": [7, 8]}')
    assert read_trace(path, rescaled=True).input_len.tolist() == [100, 200]
    with pytest.raises(ValueError, match="--rate"):
        read_trace(path)


def test_later_turns_have_a_delay_in_place_of_a_time(tmp_path):
    turn = {"session_id": "s", "input_length": 300, "output_length": 9, "delay": 250}
    text = lines((0, 1500), session_id="s").replace("\n", f"\n{json.dumps(turn)}\n")
    (path := tmp_path / "trace").write_text(text)
    trace = read_trace(path)
    assert trace.input_len.tolist() == [100, 300, 200] and not trace.skipped
    assert trace.delay_ms.tolist() == pytest.approx([math.nan, 250, math.nan], nan_ok=True)


def test_rows_bring_their_own_slos(tmp_path):
    (path := tmp_path / "trace").write_text(lines((0.25, 1.75), slo_tpot_ms=30))
    assert read_trace(path).slo_ms.tolist() == [[math.inf, math.inf, 30]] * 2
    path.write_text(lines((0.25, 1.75), deadline=30))
    with pytest.raises(ValueError, match="deadline looks like an SLO"):
        read_trace(path)
    assert read_trace(path, {"ignore": "deadline"}).slo_ms is None


def test_a_compressed_file_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "MAX_BYTES", 1 << 20)
    (path := tmp_path / "trace.gz").write_bytes(packed := gzip.compress(b"0" * (4 << 20)))
    with pytest.raises(ValueError, match="over the limit of 1 MiB, unpacked"):
        read_trace(path)
    path.write_bytes(packed[:100])
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_trace(path)
