"""Observing, the request log and the settings' file, on the real scheduler."""

import json
import random
from types import SimpleNamespace

import numpy as np
import pytest
from rig import Rig
from servers import wait_for
from vllm.v1.request import RequestStatus

from gpusa import LatencyModel
from gpusa.online import Step

CHAT = {"slo_class": "chat"}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("gpusa.online.reloading.POLL_SECONDS", 0.01)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_line_for_each_request_and_the_series_of_what_it_missed(make, tmp_path):
    classes = {"chat": {"slo_ttft_ms": 5000, "slo_tpot_ms": 10}}
    rig = make(request_log=str(path := tmp_path / "log"), classes=classes, mode="observe")
    for _ in range(2):
        rig.add(prompt=[77] * 100, output=5, xargs=CHAT)
        rig.drain()
    rig.scheduler.finish_requests(rig.add().request_id, RequestStatus.FINISHED_ABORTED)
    first, second, gone = wait_for(lambda: len(found := lines(path)) == 3 and found)

    assert [line["cached_tokens"] for line in (first, second)] == [0, 96]
    wanted = {"input_len": 100, "output_len": 5, "slo_class": "chat", "slo_tpot_ms": 10}
    wanted |= {"outcome": "missed", "mode": "observe", "max_num_seqs": 4, "kv_tokens": 4095 * 16}
    assert wanted.items() <= second.items() and (gone["outcome"], gone["output_len"]) == (
        "aborted",
        0,
    )
    assert second["e2e_ms"] - second["ttft_ms"] == pytest.approx(4 * 70)
    assert (rig.counted("missed_slos_total", slo="tpot"), rig.counted("missed_slos_total")) == (
        2,
        2,
    )
    assert rig.counted("tpot_seconds_sum", slo_class="chat") == pytest.approx(2 * 0.07)
    assert rig.counted("lateness_seconds_sum") == pytest.approx(2 * 4 * 0.06)
    assert rig.counted("ttft_seconds_sum") == pytest.approx(
        (first["ttft_ms"] + second["ttft_ms"]) / 1000, abs=1e-4
    )


def test_mode_and_classes_follow_the_file_and_a_bad_one_changes_nothing(make, tmp_path):
    (path := tmp_path / "gpusa.json").write_text('{"mode": "observe"}')
    rig = make(config_file=str(path), slots=1)

    def order():
        rig.started.clear()
        long, short = rig.add(prompt=2000, output=200), rig.add(xargs=CHAT)
        rig.drain()
        return {long.request_id: "long", short.request_id: "short"}[rig.started[0]]

    assert order() == "long" and rig.counted("malformed_slos_total") == 1
    path.write_text(json.dumps({"mode": "plan", "classes": {"chat": {"slo_e2e_ms": 9000}}}))
    wait_for(lambda: rig.counted("mode", mode="plan"))
    assert order() == "short" and rig.counted("requests_total", slo_class="chat", outcome="met")
    before = rig.counted("fallbacks_total")  # the file may have been read while it was written
    (bad := tmp_path / "bad").write_text('{"mode": "Observe"}')
    bad.replace(path)
    rig.fallbacks = wait_for(lambda: rig.counted("fallbacks_total") > before) + before
    assert order() == "short" and rig.counted("mode", mode="observe") == 0


@pytest.mark.parametrize("blocks", [4096, 700])
def test_a_fit_to_an_observed_log_gives_its_mean_latency(
    tiny, tmp_path, monkeypatch, command, blocks
):
    true, clock = LatencyModel.preset("qwen3-32b-2xh100"), SimpleNamespace(ms=1e6)
    monkeypatch.setattr("gpusa_vllm.adapter.now_ms", lambda: clock.ms)
    log, fitted, rng = tmp_path / "log", tmp_path / "model", random.Random(0)
    rig = Rig(tiny, slots=32, budget=1024, blocks=blocks, mode="observe", request_log=str(log))
    due = (clock.ms + np.cumsum([rng.expovariate(1 / 110) for _ in range(300)])).tolist()

    def run(output):
        requests, counts = rig.scheduler.requests, output.num_scheduled_tokens
        chunks = [count for count in counts.values() if count > 1]
        context = sum(requests[name].num_computed_tokens for name in counts if counts[name] == 1)
        clock.ms += Step(len(chunks), sum(chunks), len(counts) - len(chunks), context).ms(true)

    while due or rig.scheduler.has_unfinished_requests():
        clock.ms = clock.ms if rig.scheduler.has_unfinished_requests() else max(clock.ms, due[0])
        while due and due[0] <= clock.ms:
            due.pop(0)
            own = rng.choices(range(9, 500), k=rng.randint(20, 1500))
            rig.add(prompt=rng.choice([[10] * 400, [11] * 300]) + own, output=rng.randint(5, 150))
        rig.step(run)
    rig.scheduler.shutdown()

    assert command("fit", log, "--out", fitted)[0] == 0
    report = json.loads(
        command("simulate", log, "--model", fitted, "--policy", "fcfs", "--json")[1]
    )
    seen = np.mean([line["e2e_ms"] for line in lines(log)])
    assert report["policies"]["fcfs"]["mean_e2e_ms"] == pytest.approx(seen, rel=0.05)
