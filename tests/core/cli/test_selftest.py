import json

import pytest
from gpusa_kernels import cpu

from gpusa.search import backends


@pytest.mark.slow
def test_every_backend_passes(command):
    status, out, _ = command("selftest", "--json")
    results = {row["backend"]: row for row in json.loads(out)["backends"]}
    assert status == 0 and results["cpu"]["check"] == "ok" and results["cpu"]["moves_per_s"] > 0
    assert not backends.has_triton() or results["triton"]["check"] == "ok"


def test_a_backend_that_strays_fails(command, monkeypatch):
    anneal = cpu.anneal
    monkeypatch.setattr(
        cpu, "anneal", lambda p, b, h, sweep: anneal(p, b, h, sweep._replace(seed=9))
    )
    monkeypatch.setattr(backends, "has_triton", lambda: False)
    status, out, _ = command("selftest")
    assert status == 1 and "chains differ at 23 requests" in out
