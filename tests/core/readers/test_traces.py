import json

import pytest

from gpusa.readers.traces import read_trace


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
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", FORMATS)
def test_published_formats(tmp_path, name, encoding):
    (path := tmp_path / "trace").write_text(FORMATS[name][0], encoding)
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
    [("01/02/2024 10:00,1,1", "TIMESTAMP: '01/02"), ("2024-01-02,-1,1", "ContextTokens: -1")],
)
def test_errors_name_the_place(tmp_path, row, message):
    (path := tmp_path / "trace").write_text(f"{FORMATS['azure'][0]}\n{row}")
    with pytest.raises(ValueError, match=f"row 4, column {message}"):
        read_trace(path)


def test_the_public_traces(shared):
    code = read_trace(shared / "traces/AzureLLMInferenceTrace_code.csv")
    assert len(code.at_ms) == 8819 and code.at_ms[1] == pytest.approx(52, abs=0.01)
    assert len(read_trace(shared / "traces/mooncake_conversation_first2000.jsonl").at_ms) == 2000
