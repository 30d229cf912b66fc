import json
import logging
import shutil

import pytest
from servers import wait_for

from gpusa.online import Lengths, Options, Reloader, RequestLog, SeqState
from gpusa.readers.traces import read_trace


def add(log, count):
    for k in range(count):
        log.add(SeqState("its text", 10.0 * k, k + 1, generated=3), "met", "plan", 10.0 * k + 5)


def test_the_log_keeps_the_newest_requests_within_its_bytes(tmp_path):
    log = RequestLog(str(tmp_path / "log.jsonl"), 2, 20_000, pytest.fail)
    add(log, 500)
    log.close()
    files = sorted(tmp_path.iterdir(), reverse=True)
    assert [file.name for file in files] == ["log-2.jsonl.1", "log-2.jsonl"]
    assert 8000 < sum(file.stat().st_size for file in files) <= 20_000
    kept = [length for file in files for length in read_trace(file).input_len]
    assert kept == list(range(501 - len(kept), 501)) and "text" not in files[0].read_text()


def test_a_log_that_cannot_be_written_is_reported_and_resumes(tmp_path):
    with pytest.raises(ValueError, match=r"gpusa\.request_log: .*No such file"):
        RequestLog(str(path := tmp_path / "folder/log"), 0, 20_000, pytest.fail)
    path.parent.mkdir()
    log = RequestLog(str(path), 0, 20_000, (errors := []).append)
    shutil.rmtree(path.parent)
    add(log, 3)
    wait_for(lambda: errors)
    path.parent.mkdir()
    log.close()
    assert len(read_trace(path).at_ms) == 3


def test_the_file_wins_and_only_some_settings_change_live(tmp_path, monkeypatch, caplog):
    def put(text):
        (draft := tmp_path / "draft").write_text(text)
        draft.replace(path)

    monkeypatch.setattr("gpusa.online.reloading.POLL_SECONDS", 0.01)
    path, changes, faults = tmp_path / "gpusa.json", [], []
    put('{"mode": "observe"}')
    reloader = Reloader({"config_file": str(path), "mode": "plan", "shed": True}, logging.root)
    reloader.watch(changes.append, lambda: faults.append(1))
    assert (reloader.options.mode, reloader.options.shed) == ("observe", True)
    put(json.dumps({"seed": 5, "classes": {"a": {}}}))
    wait_for(lambda: changes)
    for count, text in enumerate(['{"clases": {}}', "", "[]"], 1):
        put(text)
        wait_for(lambda count=count: len(faults) == count)
    reloader.close()
    assert changes == [reloader.options] and list(reloader.options.classes) == ["a"]
    assert (reloader.options.mode, reloader.options.seed) == ("plan", 0)
    assert "seed needs a restart" in caplog.text and "clases: no such setting" in caplog.text


def test_new_classes_keep_what_was_learned():
    lengths = Lengths(Options.parse({"classes": {"a": {}, "b": {"output_len": 7}}}))
    lengths.observe([lengths.row("a", 10)] * 64, [300] * 64)
    lengths.configure(Options.parse({"classes": {"a": {}, "b": {}, "c": {"output_len": 9}}}))
    means = [lengths.mean(SeqState(None, 0, 10, task_class=name)) for name in "abc"]
    assert means == [300, lengths.mean(SeqState(None, 0, 10)), 9]
