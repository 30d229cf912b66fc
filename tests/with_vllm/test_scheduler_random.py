"""The same random traffic under stock vLLM and under the hook, with features combined at random."""

import os
import random

import pytest
from rig import Rig
from vllm.v1.request import RequestStatus

ABORTED = RequestStatus.FINISHED_ABORTED
SEEDS = range(*map(int, os.environ.get("GPUSA_SEEDS", "0,150").split(",")))
REQUESTS, LONGEST_PROMPT, LONGEST_OUTPUT = 50, 500, 40
IMAGES = {f"image{k}": 30 * k + 10 for k in range(5)}  # tokens
HYBRIDS = ("sliding",), ("full", "sliding"), ("full", "mamba"), ("full", *["mamba"] * 3)


def random_server(rng):
    def sometimes(value, otherwise, chance=0.35):
        return value if rng.random() < chance else otherwise

    layers = sometimes(rng.choice(HYBRIDS), ("full",), 0.5)
    block, pooling, chunked = rng.choice([16, 64]), rng.random() < 0.1, rng.random() > 0.1
    encoder, mamba = sometimes(rng.choice([130, 400]), 0), "mamba" in layers
    drafts = 0 if pooling else sometimes(rng.choice([1, 3]), 0)
    one_request = len(layers) * ((LONGEST_PROMPT + LONGEST_OUTPUT) // block + 4)
    chunked |= mamba or encoder > 0
    return {
        "slots": rng.choice([2, 6, 16]),
        "budget": rng.choice([200, 700]) if chunked else 700,
        "chunked": chunked,
        "block": block,
        "blocks": int(one_request * rng.choice([1, 1.5, 3, 20])),
        "layers": layers,
        "overlap": rng.random() < 0.5,
        "policy": rng.choice(["fcfs", "priority"]),
        "threshold": sometimes(150, 0, 0.15 * chunked),
        "loras": sometimes(rng.choice([1, 2]), 0),
        "drafts": drafts,
        # 0.32 stalls by itself if a drafter reads on into an image that the cache has no room for.
        "lookahead": sometimes(drafts, 0, 0.5 * (not mamba and encoder != 130)),
        "encoder": encoder,
        "whole_images": sometimes(not mamba, False),
        "connector": sometimes(rng.choice(["kv_both", "kv_consumer", "kv_producer"]), None),
        "pooling": pooling,
        "stages": sometimes(2, 1, 0.1 * (not drafts)),
        "newer": sometimes(
            (("max_num_inflight_kv_loads", 2), ("cache_aware_admission_window", 8)), ()
        ),
    }


def random_request(rng, server):
    length = rng.choice([1, 17, 65, rng.randint(2, LONGEST_PROMPT), rng.randint(2, LONGEST_PROMPT)])
    shared = rng.choice([0, length // 2, length])
    prompt = [rng.choice([10, 11])] * shared + rng.choices(range(9, 500), k=length - shared)
    slos = {"slo_ttft_ms": rng.uniform(0, 5000), "slo_tpot_ms": rng.uniform(20, 200)}
    xargs = rng.choice([{}, slos, slos, {"slo_e2e_ms": rng.uniform(500, 9000)}])
    images, end = [], 0
    while server["encoder"] and rng.random() < 0.6:
        name, start = rng.choice(list(IMAGES)), end + rng.choice([0, 3, 90])
        if (end := start + IMAGES[name]) < length:
            images.append((name, start, IMAGES[name]))
    if server["connector"]:
        held = (length - 1) // server["block"] * server["block"]
        transfer = rng.choice([{}, {"held": held}, {"held": held, "at_once": True}, {"send": True}])
        transfer |= {"unsure": rng.choice([0, 0, 3]), "fails": rng.random() < 0.2}
        xargs = xargs | {"kv_transfer_params": transfer}
    return {
        "prompt": prompt,
        "output": rng.randint(1, LONGEST_OUTPUT),
        "xargs": xargs | {"tenant": rng.choice("ab")},
        "priority": rng.randint(0, 2),
        "lora": rng.randint(0, 4) * bool(server["loras"]),
        "images": images,
    }


class Worker:
    """Checks each step for what a real worker could not run."""

    def __init__(self, rig):
        self.scheduler, self.server, self.encoded = rig.scheduler, rig.server, set()

    def check(self, output):
        self.encoded -= set(output.free_encoder_mm_hashes)
        requests = {
            self.scheduler.requests[name]: n for name, n in output.num_scheduled_tokens.items()
        }
        assert (
            len({r.lora_request.lora_int_id for r in requests if r.lora_request})
            <= self.server.loras
        )
        for request in requests:
            items = output.scheduled_encoder_inputs.get(request.request_id, ())
            self.encoded |= {request.mm_features[k].identifier for k in items}
        for request, count in requests.items():
            end, block = request.num_computed_tokens, self.server.block
            for image in request.mm_features:
                first, last = (
                    image.mm_position.offset,
                    image.mm_position.offset + image.mm_position.length,
                )
                assert image.identifier in self.encoded or end <= first or end - count >= last
            if end < request.num_prompt_tokens:
                assert self.server.chunked
                assert request.num_tokens - end >= self.server.lookahead
                if "mamba" in self.server.layers and not request.mm_features:
                    assert end % block == 0 or end // block == (end - count) // block


def play(tiny, seed, scheduler_cls, clock, modes=("plan",)):
    """Returns the rig, its requests, the ids of those aborted, and the steps taken."""
    rng, luck = random.Random(seed), random.Random(seed)
    server = random_server(rng)
    settings = {"max_wait_ms": rng.choice([500, 60_000]), "shed": rng.random() < 0.2}
    rig = Rig(tiny, scheduler_cls, **server, **settings, mode=modes[0])
    rig.accepted = lambda drafts: luck.randint(0, drafts)
    worker, requests, aborted, steps = Worker(rig), [], [], 0
    while len(requests) < REQUESTS or rig.scheduler.requests or steps % 4:
        for _ in range(rng.choice([0, 0, 0, 1, 3]) * (len(requests) < REQUESTS)):
            requests.append(rig.add(**random_request(rng, server)))
        if 0 < len(requests) < REQUESTS and rng.random() < 0.1:
            gone = rig.scheduler.finish_requests(rng.choice(requests).request_id, ABORTED)
            aborted += [request.request_id for request in gone]
        clock[0] += 50
        if len(modes) > 1:  # as the thread that reads a config_file does it
            reloader, mode = rig.scheduler.gpusa_start.settings, modes[steps // 7 % len(modes)]
            reloader.options = reloader.options.model_copy(update={"mode": mode})
        rig.step(worker.check)
        steps += 1
        assert steps < 6000, server
    rig.scheduler.shutdown()
    return rig, requests, aborted, steps


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("gpusa_vllm.adapter.now_ms", lambda: now[0])
    monkeypatch.setattr("gpusa_vllm.requests._since_ms", lambda wall_time: 0.0)
    return (now := [1e6])


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_observing_gives_exactly_stocks_decisions(tiny, clock, seed):
    def steps(rig):
        return [(list(o.num_scheduled_tokens.items()), o.preempted_req_ids) for o in rig.outputs]

    try:
        stock = play(tiny, seed, None, clock)[0]
    except (AssertionError, ValueError):
        pytest.skip("vLLM alone raises or stalls on this one")
    rig, requests, *_ = play(tiny, seed, "gpusa_vllm.Scheduler", clock, ["observe"])
    assert steps(rig) == steps(stock) and rig.finished == stock.finished
    assert rig.counted("fallbacks_total") == 0 and rig.counted("requests_total") == len(requests)
    assert rig.counted("planning_seconds_count") == 0


@pytest.mark.parametrize(
    "seed, modes",
    [(seed, ["plan"]) for seed in SEEDS] + [(seed, ["observe", "plan"]) for seed in SEEDS[1::2]],
    ids=str,
)
def test_vllm_never_raises_and_every_request_ends_once(tiny, clock, seed, modes):
    rig, requests, aborted, steps = play(tiny, seed, "gpusa_vllm.Scheduler", clock, modes)

    assert sorted(rig.finished + aborted) == sorted(request.request_id for request in requests)
    assert rig.counted("fallbacks_total") == 0 and rig.counted("requests_total") == len(requests)
    assert len(rig.errors) == rig.counted("requests_total", outcome="shed")
    assert not (rig.scheduler.gpusa.roster.seqs or len(rig.scheduler.gpusa.dispatcher))
    try:
        _, theirs, left, stock_steps = play(tiny, seed, None, clock)
    except (AssertionError, ValueError):
        return  # vLLM alone raises or stalls on a few of these, so there is nothing to compare
    unserved = {*left, *aborted, *(output.request_id for output in rig.errors)}
    for stock, hooked in zip(theirs, requests, strict=True):
        if hooked.request_id not in unserved:
            assert hooked.output_token_ids[:] == stock.output_token_ids[:]
    assert steps <= 2 * stock_steps + 50


@pytest.mark.parametrize("drafts", [0, 1])
def test_the_room_made_for_an_overdue_request_goes_to_no_other(tiny, clock, drafts):
    """On a consumer an eviction waits for the step under way, which must not count as a stall."""
    server = {"overlap": True, "policy": "priority", "connector": "kv_consumer", "drafts": drafts}
    rig = Rig(tiny, slots=1, max_wait_ms=500, **server)
    rig.add("overdue", 10, output=1, priority=2)
    clock[0] += 50
    urgent = rig.add("urgent", 400, output=200, priority=0)
    while rig.scheduler.requests and len(rig.outputs) < 1000:
        clock[0] += 500
        rig.step()
    assert rig.finished == ["overdue", "urgent"] and urgent.num_preemptions == 1
