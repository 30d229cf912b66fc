import math

import pytest

from gpusa import Queue
from gpusa.queue import MAX_REQUESTS

CLEAN = "id,input_len,output_len,slo_e2e_ms\na,1200,7,30000.5\nb,30,8,\n"
LINES = '{"id": "a", "input_len": 1200, "output_len": 7, "slo_e2e_ms": 30000.5}\n{"id": "b", "input_len": 30, "output_len": 8}\n'  # noqa: E501
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "case and spaces": CLEAN.replace("input_len", " Input Len ").replace(",7", ", 7").encode(),
    "title and gaps": ("Caf\xe9 queue, Monday\n\n" + CLEAN.replace("\n", "\n,,,\n")).encode(
        "cp1252"
    ),
    "grouped": CLEAN.replace("1200", '"1,200"').replace("30000.5", '"30,000.5"').encode(),
    "fenced": f"```csv\n{CLEAN}```\n".encode(),
    "units": CLEAN.replace("ms\n", "ms\n,tokens,tokens,ms\n").replace(".5", ".5 ms").encode(),
    "wide digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15").encode(),
    "json lines": LINES.encode("utf-8-sig"),
    "json array": ("[" + LINES.replace("}\n{", "},\n{") + "]").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    (path := tmp_path / "queue").write_bytes(SAVED[name])
    queue = Queue.read(path)
    assert queue.ids == ("a", "b") and queue.slo_e2e_ms.tolist() == [30000.5, math.inf]
    assert queue.input_len.tolist() == [1200, 30] and queue.output_len.tolist() == [7, 8]


@pytest.mark.parametrize(
    "text, message",
    [
        (CLEAN + "\nc,NaN,1,\n", "row 5, column input_len: .*NaN"),
        (CLEAN + "c,1,,\n", "row 4, column output_len: the value is missing"),
        (CLEAN + "c,1,1.5,\n", "row 4, column output_len: 1.5 is not a whole"),
        (CLEAN + "c,1,1,soon\n", "row 4, column slo_e2e_ms: 'soon' is not a number"),
        (CLEAN + "a,1,1,\n", "row 4, column id: duplicate id 'a'"),
        (CLEAN + "c,1,200,5,9\n", "row 4, column 5: the row has 5 cells"),
        ("input_len;output_len;waited_ms\n1;1;1.500\n", "row 2, column waited_ms: .*thousands"),
        ("input_len,tokens\n1,2\n", "column output_len is missing; found 'input_len', 'tokens'"),
        ("input_len,output_len,Input Len\n", "appears twice"),
        ("input_len,output_len,slo_e2e\n1,2,3\n", "did you mean slo_e2e_ms"),
        (LINES + '{"input_len": 1,\n', "row 4: not valid JSON"),
        (LINES + '{"id": 0, "input_len": true, "output_len": 1}', "row 3, column input_len"),
        (CLEAN + "Total,1230,15,\n", "row 4, column id: .*row of totals"),
        (CLEAN + "Zo\xeb,1,1,\n", "row 4, column id: .*not UTF-8"),
        ("PK\x03\x04", "workbook"),
        ("input_len,output_len\n" + "1,1\n" * (MAX_REQUESTS + 1), "more rows than the limit"),
    ],
    ids=lambda value: value[-25:],
)
def test_errors_name_the_place(tmp_path, text, message):
    (path := tmp_path / "queue.csv").write_text(text, "cp1252")
    with pytest.raises(ValueError, match=f"queue.csv: .*{message}"):
        Queue.read(path)


@pytest.mark.parametrize("text", ["input_len,output_len\n", "[]", "", "\n"])
def test_no_rows_is_an_empty_queue(tmp_path, text):
    (path := tmp_path / "queue").write_text(text)
    assert len(Queue.read(path)) == 0


@pytest.mark.parametrize("name", ["deadline_ms", "SLO", "ttft_target", "max_latency_s", "slo_e2e"])
def test_a_column_that_may_be_an_slo_is_never_passed_over(tmp_path, name):
    (path := tmp_path / "queue").write_text(f"input_len,output_len,{name}\n1,2,3\n")
    with pytest.raises(ValueError, match=f"column {name} looks like an SLO"):
        Queue.read(path)


@pytest.mark.parametrize(
    "text, slos",
    [
        ("input_len,output_len,TTFT SLO (s)\n1,2,3\n1,2,\n", [3000, math.inf]),
        ("input_len,output_len,ttft_ms,slo_class\n1,2,3,tier1\n", [math.inf]),
        ('{"input_len": [1, 2], "output_len": 3, "slo_ttft_ms": 40}', [40, 40]),
    ],
)
def test_slos_under_other_names_measured_times_and_scalars(tmp_path, text, slos):
    (path := tmp_path / "queue").write_text(text)
    assert Queue.read(path).slo_ttft_ms.tolist() == slos
