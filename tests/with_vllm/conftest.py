"""Run by `make test-vllm`, in an environment that has vLLM."""

import os
from types import SimpleNamespace

import pytest
import servers

os.environ.update(servers.VLLM_ENVIRONMENT)


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return servers.save_model(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(
    params=[(False, "fcfs"), (True, "fcfs"), (False, "priority"), (True, "priority")], ids=str
)
def make(request, tiny, monkeypatch):
    """Builds rigs on a clock that the test moves; afterwards checks that their books are closed."""
    from rig import Rig  # imports vLLM, which reads the environment set above

    rigs, clock = [], SimpleNamespace(ms=1e6)
    monkeypatch.setattr("gpusa_vllm.adapter.now_ms", lambda: clock.ms)

    def build(**options):
        rig = Rig(tiny, **{"overlap": request.param[0], "policy": request.param[1], **options})
        rig.dispatcher, rig.clock = rig.scheduler.gpusa.dispatcher, clock
        step = rig.step

        def timed_step():
            clock.ms += 70
            return step()

        rig.step = timed_step
        rigs.append(rig)
        return rig

    yield build
    for rig in rigs:
        rig.drain()
        assert len(rig.finished) == len(set(rig.finished))
        if not getattr(rig, "broken", False):
            assert rig.counted("fallbacks_total", cause="hook") == 0
            assert rig.counted("fallbacks_total") == getattr(rig, "fallbacks", 0)
            assert not (rig.scheduler.gpusa.roster.seqs or len(rig.dispatcher))
        rig.scheduler.shutdown()
