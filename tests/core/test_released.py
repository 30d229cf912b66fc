"""A file of each released format version. These files are never edited."""

import json
from dataclasses import replace
from pathlib import Path

from gpusa import LatencyModel, Settings
from gpusa.online import Options, Slo
from gpusa.readers.logs import read_log
from gpusa.readers.traces import read_trace
from gpusa.simulation import joining, workload

FILES = Path(__file__).parents[1] / "released"


def test_latency_models(model):
    assert LatencyModel.load(FILES / "latency-model-1.json") == model
    wanted = LatencyModel((0.05, 0, 0, 12), (6e-5, 0.04, 0, 12), 1e-6, 3.5, 1)
    assert LatencyModel.load(FILES / "latency-model-2.json") == wanted
    wanted = replace(wanted, lag_ms=0, lag_steps=0, encoder=0.02, drafts=3, accepted=1.8)
    assert LatencyModel.load(FILES / "latency-model-3.json") == wanted
    wanted = LatencyModel(
        wanted.prefill,
        wanted.decode,
        max_num_seqs=64,
        max_num_batched_tokens=4096,
        kv_tokens=90_000,
    )
    assert LatencyModel.load(FILES / "latency-model-4.json") == wanted


def test_the_request_log():
    log = read_log(path := FILES / "request-log-1.jsonl", {})
    assert log.e2e_ms.tolist() == [2000, 900] and joining.limits([log])["kv_tokens"] == 90_000
    code, chat = workload.mix({"log": read_trace(path)}, {})
    assert code[:5] == (0, "code", 700, 40, Slo(1500))
    assert (code.hint, code.cached_tokens, code.prefix) == (40, 0, workload.Prefix("log", (), 0))
    assert chat[:5] == (250, "chat", 700, 40, Slo(ttft_ms=1000, tpot_ms=30))
    assert chat.cached_tokens == 512


def test_settings():
    assert Settings.load(FILES / "settings-1.json") == Settings(8, 4)


def test_the_online_configuration_2():
    given = json.loads((FILES / "configuration-2.json").read_text())
    assert Options.parse(given).model_dump(exclude_unset=True) == given


def test_the_online_configuration_1_need_not_name_its_version():
    assert Options.parse({"overdue_share": 0.5, "shed": True}) == Options(shed=True)


def test_the_online_configuration_1(command):
    given = json.loads((path := FILES / "configuration-1.json").read_text())
    del given["version"], given["overdue_share"]  # the bound on waiting has taken its place
    assert Options.parse(json.loads(path.read_text())).model_dump(exclude_unset=True) == given
    assert "20/20" in command("simulate", "--config", path, "--requests", 20)[1]
