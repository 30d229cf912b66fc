"""What clients claim, how their requests end, and how they are counted."""

import pytest
from gpusa_vllm import start
from vllm.sampling_params import RepetitionDetectionParams, SamplingParams
from vllm.v1.request import RequestStatus

from gpusa.online import SeqState

FIXED = {"model": "llama-3.1-8b-a100", "learn_latency": False}


def outcomes(rig):
    names = "no_slo", "met", "missed", "aborted", "shed"
    counts = {name: rig.counted("requests_total", outcome=name) for name in names}
    return {name: count for name, count in counts.items() if count}


@pytest.mark.parametrize("shed", [False, True])
def test_a_request_that_cannot_meet_its_slo_is_refused_2901_13395_18826(make, shed):
    rig = make(slots=1, shed=shed, **FIXED)
    rig.add("too long", 8000, xargs={"slo_ttft_ms": 100})
    rig.add("running", 10, 20)
    rig.add("kept waiting", 900, xargs={"slo_ttft_ms": 300}, priority=1)
    rig.add("patient", 900, xargs={"slo_ttft_ms": 60_000})
    rig.drain()
    rig.step(), rig.step()
    refused = [output.request_id for output in rig.errors]
    assert len(rig.finished) == 4 and not set(refused) & set(rig.started)
    assert ("too long" in refused) == shed and "patient" not in refused
    assert outcomes(rig).get("shed", 0) == len(refused) and rig.counted("requests_total") == 4
    assert all(output.error.retryable for output in rig.errors if hasattr(output, "error"))


def test_one_that_waits_past_its_slo_is_refused_even_on_an_untried_model(make):
    rig = make(slots=1, shed=True)
    rig.add("by the preset alone, late", 1500, 20, {"slo_ttft_ms": 150})
    rig.step()
    rig.add("kept waiting", xargs={"slo_ttft_ms": 300})
    rig.drain()
    assert [output.request_id for output in rig.errors] == ["kept waiting"]


def test_hints_that_prove_wrong_lose_trust(make):
    rig = make(slots=4, **FIXED)
    lie = {"output_len_hint": 1, "slo_class": "liar"}
    for _ in range(80):
        rig.add(None, 32, 30, lie, forced=False)
    for _ in range(15):
        rig.step()
    honest = [rig.add(None, 32, 8, {"output_len_hint": 8}).request_id for _ in range(8)]
    late = rig.add(None, 32, 30, lie, forced=False)
    assert rig.scheduler.gpusa.roster.seqs[late].hint is None
    rig.drain()
    assert sorted(rig.started[4:12]) == sorted(honest)


def test_the_operator_can_have_clients_own_terms_ignored(make):
    rig = make(trust_clients=False, classes={"chat": {"slo_ttft_ms": 5000}})
    claims = {"slo_class": "chat", "slo_ttft_ms": 1, "slo_tpot_ms": 1, "output_len_hint": 1}
    seq = rig.scheduler.gpusa.roster.seqs[rig.add(xargs=claims, forced=False)]
    assert seq.slo == (float("inf"), 5000, float("inf")) and seq.hint is None


@pytest.mark.parametrize("share, admitted", [(0, 0), (0.25, 5), (0.5, 10)])
def test_a_tenant_keeps_its_share_through_a_flood_7123(make, share, admitted):
    rig = make(slots=1, tenant_share=0, tenant_shares={"quiet": share}, **FIXED)
    for k in range(40):
        rig.add(f"flood{k}", xargs={"tenant": "loud", "slo_ttft_ms": 500})
        rig.add(f"quiet{k}", xargs={"tenant": "quiet"})
    rig.drain()
    assert sum(name.startswith("quiet") for name in rig.started[:20]) == admitted


def test_a_request_ended_by_repetition_is_complete_and_teaches_its_length(make):
    rig = make()
    detection = RepetitionDetectionParams(max_pattern_size=1, min_pattern_size=1, min_count=6)
    request = rig.add(sampling_params=SamplingParams(max_tokens=99, repetition_detection=detection))
    rig.drain()
    assert request.status == RequestStatus.FINISHED_REPETITION and outcomes(rig) == {"no_slo": 1}
    assert learned(rig) == [6]


def learned(rig):
    lengths = rig.dispatcher.lengths
    number = lengths.index[SeqState(None, 0, 1).task_class]
    return lengths._seen[number][: lengths._counts[number], 1].tolist()


@pytest.mark.parametrize("ending", ["after a pause", "at once", "aborted"])
def test_a_streaming_session_counts_once(make, ending):
    rig = make()

    def steps():
        for _ in range(8):
            rig.step()

    rig.add("session", output=3, resumable=True)
    steps()
    rig.add("session", output=5, resumable=True)
    if ending != "at once":
        steps()
        assert not outcomes(rig)
    if ending == "aborted":
        rig.scheduler.finish_requests("session", RequestStatus.FINISHED_ABORTED)
    else:
        rig.add("session", resumable=False)
    steps()
    rig.finished.clear()  # each turn ends with a finish reason
    assert outcomes(rig) == {"aborted" if ending == "aborted" else "no_slo": 1}
    assert learned(rig) == [3, 5]


def test_a_claimed_wait_evicts_nobody(make):
    rig = make(slots=1, **FIXED)
    running = rig.add("running", output=30)
    rig.step()
    rig.add("late", xargs={"waited_ms": 3e6})
    rig.drain()
    assert rig.finished == ["running", "late"] and not running.num_preemptions


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize("claim", [1.7e9, "\0" * 8, [1.7e9]])
def test_a_request_that_poses_as_a_beam_is_not_backdated(make, trusted, claim):
    rig = make(trust_clients=trusted)
    request = rig.add("cmpl-a-0f-beam-1-9c", output=1, xargs={"gpusa_arrived": claim})
    assert rig.scheduler.gpusa.roster.seqs[request].arrived_ms > rig.clock.ms - 60_000


def test_requests_with_ids_like_beams_are_counted_each(make):
    rig = make()
    for k in range(3):
        rig.add(f"cmpl-a-0f-beam-{k}-9c")
    rig.drain()
    assert outcomes(rig) == {"no_slo": 3}


def test_an_unknown_class_or_field_is_malformed_and_logged_once(make, monkeypatch):
    said = []
    monkeypatch.setattr(start.log, "warning", lambda text, *more, **_: said.append(text % more))
    rig = make(classes={"chat": {"slo_ttft_ms": 5000}})
    for xargs in 2 * [
        {"slo_class": "Chat"},
        {"slo_ttft": 100},
        {"slo_class": "chat"},
        {"other": 1},
    ]:
        rig.add(xargs=xargs)
    rig.drain()
    assert outcomes(rig) == {"met": 2, "no_slo": 6} and rig.counted("malformed_slos_total") == 4
    assert len(said) == 2 and "class 'Chat'" in said[0] and "field 'slo_ttft'" in said[1]


def test_the_choices_of_one_request_count_as_the_worst_of_them(make):
    rig = make()
    for k, output in enumerate((2, 30, 2)):
        rig.add(f"{k}_cmpl-a-0-9f", output=output, xargs={"slo_e2e_ms": 1000})
    rig.drain()
    assert outcomes(rig) == {"missed": 1}


@pytest.mark.parametrize("trusted", [True, False])
def test_time_waited_at_a_gateway_counts(make, trusted):
    rig = make(default={"slo_ttft_ms": 5000.0}, trust_clients=trusted)
    rig.add(xargs={"waited_ms": 6000})
    rig.drain()
    assert rig.counted("requests_total", outcome="missed") == trusted
