import json

import pytest

from gpusa.readers.logs import read_log

LENGTHS = {"input_lens": [100, 200], "output_lens": [3, 2], "start_times": [50.0, 51.5]}
REQUESTS = [
    {
        **{"request_start_time": 1.7e9 + at, "prompt_tokens": tokens, "output_tokens": 3},
        **{"time_to_first_token_ms": ttft, "request_latency": e2e},
    }
    for at, tokens, ttft, e2e in ((0, 100, 250, 1.0), (1.5, 200, 500, 2.0))
]
LOGS = {
    "llmservingsim": "queued_ts,input_toks,output_toks,first_token_ts,last_token_ts\n"
    "9,200,2,9.5,11\n7.5,100,3,7.75,8.5",
    "vllm bench serve": json.dumps(LENGTHS | {"ttfts": [0.25, 0.5], "latencies": [1, 2]}),
    "with gaps only": json.dumps(LENGTHS | {"ttfts": [0.25, 0.5], "itls": [[0.5, 0.25], [1.5]]}),
    "guidellm": json.dumps({"benchmarks": [{"requests": {"successful": REQUESTS}}]}),
    "durations": "time_s,input_len,output_len,ttft_ms,e2e_s\n0,100,3,250,1\n1.5,200,2,500,2",
}


@pytest.mark.parametrize("name", LOGS)
def test_known_logs(tmp_path, name):
    (path := tmp_path / "log").write_text(LOGS[name])
    log = read_log(path, {})
    assert log.trace.at_ms.tolist() == [0, 1500] and log.trace.input_len.tolist() == [100, 200]
    assert (log.ttft_ms.tolist(), log.e2e_ms.tolist()) == ([250, 500], [1000, 2000])


def test_any_other_through_its_columns(tmp_path):
    (path := tmp_path / "log").write_text("a;b;c;d;e\n2;100;3;2,25;3\n")
    columns = dict(zip(("time", "input", "output", "first", "last"), "abcde", strict=True))
    assert read_log(path, columns, "s").e2e_ms.tolist() == [1000]
    with pytest.raises(ValueError, match="unit is ambiguous"):
        read_log(path, columns)
    with pytest.raises(ValueError, match=r"row 2, column d: .*out of order"):
        read_log(path, columns | {"first": "e", "last": "d"}, "s")
    with pytest.raises(ValueError, match="of the last token's time"):
        read_log(path, {"time": "a", "input": "b", "output": "c"}, "s")
