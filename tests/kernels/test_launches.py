import time

import pytest
import torch
from gpusa_kernels.problem import Sweep

from gpusa.search import backends, crossover, generations, warming

launches = pytest.importorskip("gpusa_kernels.triton.launches")
CPU = torch.device("cpu")


def test_a_deadline_becomes_launches_of_a_millisecond_that_cool_in_turn(monkeypatch):
    monkeypatch.setattr(launches, "speeds", {(CPU, "k"): launches.Speed(1e5)})
    monkeypatch.setattr(launches, "_busy_until", {CPU: (busy := time.monotonic() + 100)})
    parts = []
    steps = launches.run(CPU, "k", 4, Sweep(0, busy + 0.01001, 1.0, 0.0, 1), parts.append)
    assert steps == 250 and [part.steps for part in parts] == [25] * 10
    assert [part.begin for part in parts] == pytest.approx([1 - k / 10 for k in range(10)])
    assert len({part.seed for part in parts}) == 10
    assert launches.run(CPU, "k", 4, Sweep(0, busy, 1.0, 0.0, 1), parts.append) == 0


def test_each_shape_goes_by_its_own_speed_and_a_new_one_is_cautious(monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(launches.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(launches, "speeds", {(CPU, "k"): launches.Speed(1e4)})
    monkeypatch.setattr(launches, "_busy_until", {})

    def steps(shape, speed):
        def launch(part):
            clock[0] += part.steps / speed

        launches.finished(CPU)
        return launches.run(CPU, "k", 1, Sweep(0, clock[0] + 1, 1.0, 0.0, 1), launch, shape)

    made = [steps(*turn) for turn in (("small", 8000), ("large", 2000)) * 2]
    wanted = [launches.CAUTION * 1e4, launches.CAUTION * 8000, 8000, 2000]
    assert made == pytest.approx(wanted, abs=1)


@pytest.mark.slow
def test_a_large_search_stays_on_the_device(monkeypatch):
    import host_count

    warming.prepare(backends.CPU)
    times = (crossover, "SECONDS"), (generations, "SECONDS"), (generations, "QUEUED_SECONDS")
    for module, name in times:  # slowed, so that a busy machine changes nothing
        monkeypatch.setattr(module, name, 5 * getattr(module, name))
    operations, waits, launched = host_count.count(4096, 32)
    assert operations <= 100 and waits == 1 and launched > 5


def test_auto_goes_by_the_nearest_measured_size():
    ratios = {64: 0.99, 1024: 1.01, 16_384: 0.0}
    assert [crossover.pays(ratios, n) for n in (0, 200, 300, 4000, 10**5)] == [0, 0, 1, 1, 0]
