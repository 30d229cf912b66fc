"""The hook follows the annealer when a queue builds up."""

import random
import threading

from rig import Rig
from vllm.v1.request import RequestStatus

from gpusa.online import Replanner


def backlog(tiny, **settings):
    rig, rng = Rig(tiny, slots=8, blocks=200, **settings), random.Random(0)
    documents = [rng.choices(range(9, 500), k=1024) for _ in range(20)]
    for k in range(300):
        rig.add(str(k), [*documents[k % 20], 9 + k], 3)
    return rig


def prefilled(rig):
    return sum(output.total_num_scheduled_tokens for output in rig.outputs)


def test_each_document_is_prefilled_about_once(tiny):
    rig = backlog(tiny, overlap=True)
    while rig.scheduler.has_unfinished_requests():
        rig.step()
        rig.scheduler.wait_for_plan()
    assert sorted(map(int, rig.finished)) == list(range(300))
    assert prefilled(rig) < 25 * 1024 and rig.counted("fallbacks_total") == 0


def test_no_step_waits_for_a_plan_and_a_late_plan_does_no_harm(tiny, monkeypatch):
    go, plan = threading.Event(), Replanner.plan
    monkeypatch.setattr(Replanner, "plan", lambda *given: go.wait(60) and plan(*given))
    rig = backlog(tiny)
    for _ in range(40):
        rig.step()
    gone = [name for name in map(str, range(200, 300)) if name in rig.scheduler.requests]
    rig.scheduler.finish_requests(gone, RequestStatus.FINISHED_ABORTED)
    late = [rig.add(f"late{k}").request_id for k in range(50)]  # these take over their rows
    assert rig.finished and not go.is_set()
    go.set()
    rig.scheduler.wait_for_plan()
    dispatcher, seqs = rig.scheduler.gpusa.dispatcher, rig.scheduler.gpusa.roster.seqs
    places = {
        r.request_id: dispatcher.table.requests["planned_place"][s.row] for r, s in seqs.items()
    }
    assert any(places.values()) and not any(map(places.get, late))
    rig.drain()
    assert len(set(rig.finished)) == len(rig.finished) == 350 - len(gone)


def test_a_failing_annealer_leaves_the_step_rule_in_charge(tiny, monkeypatch):
    monkeypatch.setattr(Replanner, "plan", lambda *_: 1 / 0)
    rig = backlog(tiny)
    rig.step()
    rig.scheduler.wait_for_plan()
    rig.drain()
    assert len(rig.finished) == 300 == rig.counted("requests_total")
    assert rig.counted("fallbacks_total", cause="annealer") == 1 == rig.counted("fallbacks_total")
