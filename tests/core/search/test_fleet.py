import json

import numpy as np
import oracle
import pytest

from gpusa import Instance, LatencyModel, Queue, baselines, schedule
from gpusa.search import synthetic


def slower(model, factor):
    return LatencyModel(
        *(tuple(factor * c for c in part) for part in (model.prefill, model.decode))
    )


def score(queue, plan, models):
    met = total = 0
    for k, model in enumerate(models):
        rows = [row for batch in plan.batches(k) for row in batch]
        part = Queue(**queue._columns.take(np.array(rows, int))._asdict())
        own = oracle.score(
            part, model, [[rows.index(row) for row in batch] for batch in plan.batches(k)]
        )
        met, total = met + sum(own[0]), total + own[1]
    return 1000 * met / total


@pytest.mark.parametrize("assign", ["work", "memory"])
@pytest.mark.parametrize("count", [1, 3, 40, 700])
def test_unequal_instances(model, backend, assign, count):
    queue, models = oracle.random_queue(count, count), [model, slower(model, 3), model]
    instances = [Instance(), Instance(models[1], 1), Instance(max_batch=2, kv_tokens=900)]
    plan = schedule(
        queue, model, 4, instances=instances, assign=assign, steps=6, chains=1, backend=backend.name
    )
    assert sorted(plan.order.tolist()) == list(range(count))
    assert plan.g == pytest.approx(score(queue, plan, models))
    for k, limit in enumerate((4, 1, 2)):
        assert all(len(batch) <= limit for batch in plan.batches(k))
    assert all(
        queue.input_len[row] + queue.output_len[row] <= 900
        for batch in plan.batches(2)
        for row in batch
    )


def test_the_search_improves_every_instance_at_once(model):
    queue = synthetic.queue(200, 32)
    start, searched = (schedule(queue, model, 4, instances=4, steps=steps) for steps in (0, 20_000))
    assert searched.g > start.g
    assert sum(searched.batches(k) != start.batches(k) for k in range(4)) > 2


def test_copies_of_a_queue_are_each_planned_as_well_as_one(model):
    shares = []
    for seed in range(5):
        queue = synthetic.queue(10, 4, seed)
        copies = Queue(**queue._columns.take(np.arange(10).repeat(4))._asdict())
        plan = schedule(copies, model, 4, instances=4, assign="memory", steps=5000)
        shares.append(plan.g / baselines.exact(queue, model, 4).g)
    assert np.mean(shares) > 0.997


def test_work_favours_the_faster_instance(model):
    instances = [Instance(), Instance(slower(model, 3))]
    by_work, by_memory = (
        schedule(Queue([100] * 40, 10), model, 1, instances=instances, assign=rule, steps=0)
        for rule in ("work", "memory")
    )
    assert [len(by_work.batches(k)) for k in (0, 1)] == [30, 10] and by_work.g > by_memory.g


def test_memory_starts_a_fresh_round_when_none_has_room(model):
    instances = [Instance(kv_tokens=100), Instance(kv_tokens=60)]
    plan = schedule(
        Queue([50, 50, 40, 30, 30, 30], 0), model, 6, instances=instances, assign="memory", steps=0
    )
    assert plan.batches(1) == [[5], [1]]  # which do not fit together


def test_a_request_too_large_for_every_instance(model):
    with pytest.raises(ValueError, match=r"row 1.*501 tokens is too large for every instance"):
        schedule(Queue([5, 500], 1), model, 2, instances=[Instance(kv_tokens=500)] * 2)


def test_tokens_from_observed_memory():
    observed = {
        "peak_bytes": [80, 100],
        "available_bytes": 100,
        "used_bytes": [30, 50],
        "tokens": [10, 10],
    }
    assert Instance.estimate_kv_tokens(1000, **observed) == 225
    with pytest.raises(ValueError, match="tokens must hold"):
        Instance.estimate_kv_tokens(1000, **observed | {"tokens": [0, 1]})


def test_the_command(command, tmp_path):
    (path := tmp_path / "q.csv").write_text("input_len,output_len\n10,1\n20,1\n900,1\n")
    result = json.loads(command("plan", path, "--max-batch", 1, "--instances", 4, "--json")[1])
    assert [len(instance["batches"]) for instance in result["instances"]] == [1, 1, 1, 0]
    status, _, err = command("plan", path, "--max-batch", 1, "--instances", 2, "--kv-tokens", 100)
    assert status == 2 and "row 4, column input_len: 901 tokens is too large" in err
