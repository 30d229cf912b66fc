import numpy as np
import pytest
import torch

from gpusa import Admission, LatencyModel, Planner, Queue, Settings


def ids(queue, admission):
    return [queue.ids[row] for row in admission.order.tolist()]


def test_an_urgent_request_goes_first_then_one_that_has_missed_then_the_patient(model):
    planner = Planner(model, 1)
    queue = Queue(
        [100, 100, 100, 100, 100],
        [20, 21, 22, 24, 23],
        slo_ttft_ms=[None, None, None, 5600, 5600],
        waited_ms=[0, 0, 0, 5000, 6000],
        ids=["a", "b", "c", "urgent", "hopeless"],
    )
    admission = planner.plan(queue)
    assert ids(queue, admission) == ["urgent", "hopeless", "a", "b", "c"] and admission.limit == 1


def test_it_takes_the_settings_of_the_configuration(model, tmp_path):
    Settings(chains=1).save(path := tmp_path / "settings.json")
    planner = Planner(model, 4, shed=True, steps=0, device=torch.device("cpu"), settings=path)
    queue = Queue([100, 100], 5, slo_ttft_ms=[50, None], waited_ms=60, ids=["late", "patient"])
    for _ in range(2):  # the caller may list a refused request again
        admission = planner.plan(queue)
        assert admission.shed.tolist() == [0] and admission.order.tolist() == [1, 0]
    with pytest.raises(ValueError, match="sheds: no such setting"):
        Planner(model, 4, sheds=True)


@pytest.mark.parametrize("tpot_ms, limit", [(20.3, 8), (np.inf, 10)])
def test_prefills_wait_if_they_would_spoil_the_tpot_of_the_running(model, tpot_ms, limit):
    running = Queue([200] * 8, 100, slo_tpot_ms=tpot_ms, waited_ms=500)
    waiting = Queue([1000, 1000], 5, waited_ms=2000)
    assert Planner(model, 64).plan(waiting, running, generated=12, ttft_ms=280).limit == limit


def test_an_idle_engine_always_admits(model):
    admission = Planner(model, 4).plan(Queue([5000], 10, slo_e2e_ms=0), free_kv_tokens=0)
    assert admission.order.tolist() == [0] and admission.limit == 1
    assert Planner(model, 4).plan(Queue([], [])).order.tolist() == []


def test_a_request_that_does_not_fit_is_passed(model):
    planner, running = Planner(model, 4), Queue([100], 100, waited_ms=900)
    waiting = Queue([300, 50], [1, 400], waited_ms=900)
    admission = planner.plan(waiting, running, generated=1, free_kv_tokens=200)
    assert admission.order.tolist() == [1, 0] and admission.limit == 2


def test_a_costly_request_gets_its_turn_among_endless_cheap_ones(model):
    planner = Planner(model, 1, max_wait_ms=1000)
    for now in range(0, 2000, 100):
        queue = Queue([1900, 5], [500, 5], waited_ms=[now, 0], ids=["costly", now])
        if ids(queue, planner.plan(queue, now_ms=now))[0] == "costly":
            break
    assert 500 <= now <= 1500


def test_any_sequence_of_queues_gives_a_permutation(model):
    planner, rng = Planner(model, 8), np.random.default_rng(0)
    for turn in range(60):
        names, busy = rng.permutation(1500)[: rng.choice([0, 3, 20, 1300])], rng.integers(0, 4)
        queue = Queue(
            names % 700, names % 90, slo_ttft_ms=names * 9, ids=names if turn % 3 else None
        )
        running = Queue([7] * busy, 7, ids=rng.permutation(1500)[:busy] if turn % 2 else None)
        admission = planner.plan(queue, running, generated=turn % 2, now_ms=100 * turn)
        assert (
            sorted(admission.order.tolist()) == list(range(len(names)))
            and 1 <= admission.limit <= 8
        )


def test_observed_steps_refit_the_model(model):
    planner = Planner(model, 8)
    planner.observe(
        model.decode_ms(2, 49, 1) / 2, prefills=0, prefill_tokens=0, decodes=2, context_tokens=100
    )
    assert planner.model.decode == pytest.approx([c / 2 for c in model.decode], rel=0.01)


def test_an_engine_that_takes_whole_decisions_gets_chunks_and_evictions():
    model = LatencyModel.preset("qwen3-32b-2xh100")
    planner = Planner(model, 8, 8192, admit_only=False)
    running = Queue([100, 9000], 2, slo_tpot_ms=[30, None], waited_ms=50, ids=["stream", "long"])
    waiting = Queue([30], 5, slo_ttft_ms=400, ids=["short"])
    progress = {"generated": [1, 0], "ttft_ms": [50, 0], "prefilled": [0, 1000], "now_ms": 50}
    step = planner.plan(waiting, running, **progress)
    assert step.chunks.tolist() == [30] and step.limit == 3
    assert step.running_chunks[0] == 0 and 300 < step.running_chunks[1] < 360  # 16.7 ms to spare
    assert not len(step.pauses) and not len(step.evictions)
    assert planner.plan(waiting, running, free_kv_tokens=-1, **progress).evictions.tolist() == [0]


def test_an_evicted_stream_prefills_its_output_again(model):
    planner = Planner(model, 8, admit_only=False)

    def queue(now):
        return Queue([100], 50, waited_ms=now, ids=["a"])

    planner.plan(Queue([], []), queue(900), generated=20, ttft_ms=60, now_ms=900)
    assert planner.plan(queue(950), now_ms=950).chunks.tolist() == [120]
    step = planner.plan(Queue([], []), queue(990), generated=20, prefilled=70, now_ms=990)
    assert step.running_chunks.tolist() == [50]
    step = planner.plan(Queue([], []), queue(1050), generated=21, now_ms=1050)
    assert step.running_chunks.tolist() == [0]


def test_an_admission_can_still_be_made_of_two_fields():
    assert Admission(torch.arange(2), 1).chunks.tolist() == []
