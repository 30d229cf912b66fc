"""What a full garbage collection has to walk, seen from inside the command's processes."""

import json

import pytest
from servers import gateway_server

PROBE = """
import gc, pathlib

def count(request):
    seen = len(gc.get_objects()) / max(gc.get_freeze_count(), 1)
    pathlib.Path(__file__).with_name("share").write_text(str(seen))
"""


@pytest.mark.parametrize("flags", [(), ("--ray",)])
def test_a_collection_passes_over_what_was_loaded(stubs, post, tmp_path, monkeypatch, flags):
    if flags:
        pytest.importorskip("ray.serve")
    (tmp_path / "probe.py").write_text(PROBE)
    (config := tmp_path / "config.json").write_text(json.dumps({"length_predictor": "probe:count"}))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with gateway_server(stubs[:1], tmp_path / "log", "--config", config, *flags) as gateway:
        assert post(gateway.ready().port).getresponse().read().endswith(b"[DONE]\n\n")
    assert float((tmp_path / "share").read_text()) < 0.1
