from functools import partial

import pytest
from gpusa_kernels import cpu

import gpusa
from gpusa.cli import main
from gpusa.search import backends, synthetic, warming
from gpusa.search.costs import Sizes

KERNELS = (
    *("anneal", "score", "split", "repartition", "carry_batches", "rebuild"),
    *("beam", "greedily", "by_horizons", "unevenly"),
)


@pytest.fixture
def called(monkeypatch):
    gpusa.schedule(synthetic.queue(2, 1), "qwen2.5-7b-2xv100", 1, steps=1)
    names = set()

    def spy(name, kernel, *arguments):
        names.add(name)
        return kernel(*arguments)

    for name in KERNELS:
        monkeypatch.setattr(cpu, name, partial(spy, name, getattr(cpu, name)))
    for module in (cpu.cycles, warming):
        monkeypatch.setattr(module, "exchange", partial(spy, "exchange", module.exchange))
    monkeypatch.setattr(cpu, "improve", partial(spy, "anneal", cpu.improve))
    monkeypatch.setattr(cpu, "improve_by_pairs", partial(spy, "repartition", cpu.improve_by_pairs))
    return names


def warmed(sizes, called, seconds=None):
    for part in warming.parts(sizes, seconds):
        part(backends.CPU)
    names = called.copy()
    called.clear()
    return names


@pytest.mark.parametrize("max_batch", [1, 2, 16, 36, 200])
@pytest.mark.parametrize("count", [19, 20, 96, 160, 161, 300, 1024, 1025])
def test_a_search_uses_only_what_was_compiled_for_its_size(model, called, count, max_batch):
    sizes, queue = Sizes(1, count, min(max_batch, count)), synthetic.queue(count, max_batch)
    ready = warmed(sizes, called)
    for steps in 100, 300_000:
        gpusa.schedule(queue, model, max_batch, steps=steps)
    for budget_ms in 1.5, 10:
        for settings in gpusa.Settings(chains=2), gpusa.Settings(exchange_steps=500):
            gpusa.schedule(queue, model, max_batch, budget_ms=budget_ms, settings=settings)
    assert called and called <= ready
    for seconds in 1.5e-3, 10e-3:  # as a command with the default settings searches
        called.clear()
        ready, annealer = warmed(sizes, called, seconds), gpusa.Annealer(model, max_batch)
        annealer._search(queue, sizes.max_batch, backends.CPU, seconds, 0, both=False)
        assert called <= ready


@pytest.mark.parametrize(
    "max_batch, budget_ms, windows", [(4, 400, False), (1, 50, True), (1, 5, False)]
)
def test_windows_are_compiled_only_for_a_budget_that_reaches_them(
    model, called, max_batch, budget_ms, windows
):
    ready = warmed(Sizes(1, 2048, max_batch), called, budget_ms / 1000)
    gpusa.schedule(synthetic.queue(2048, max_batch), model, max_batch, budget_ms=budget_ms)
    assert called <= ready and ("split" in ready) == windows


@pytest.mark.parametrize("count, max_batch, spared", [(128, 16, "rebuild"), (256, 32, "anneal")])
def test_a_command_with_a_budget_takes_one_kind_of_search(
    called, tmp_path, count, max_batch, spared
):
    ready = warmed(Sizes(1, count, max_batch), called, 0.05)
    (path := tmp_path / "q.csv").write_text("input_len,output_len\n" + "9,9\n" * count)
    assert main(["plan", str(path), "--max-batch", str(max_batch), "--backend", "cpu"]) == 0
    assert called == ready and spared not in ready


def test_a_file_of_default_settings_changes_nothing_that_a_command_uses(called, tmp_path):
    ready = warmed(Sizes(1, 128, 16), called, 0.05)
    gpusa.Settings().save(settings := tmp_path / "settings.json")
    (path := tmp_path / "q.csv").write_text("input_len,output_len\n" + "9,9\n" * 128)
    options = "--max-batch", "16", "--backend", "cpu", "--settings", str(settings)
    assert main(["plan", str(path), *options]) == 0 and called == ready


def test_a_server_compiles_everything_and_one_small_queue_does_not(called):
    assert warmed(None, called) == {*KERNELS, "exchange"}
    assert warmed(Sizes(1, 20, 4), called) == {"anneal", "score", "beam", "by_horizons"}
    assert "anneal" not in warmed(Sizes(1, 1024, 4), called)


def test_warming_leaves_no_address_to_be_found_within_a_budget():
    cpu.callees.cache_clear()
    warming.run(warming.parts(Sizes(1, 1024, 16)), backends.CPU)
    assert cpu.callees.cache_info().currsize == 2


def test_a_command_with_a_budget_inserts_no_batches(model, monkeypatch):
    annealer, queue, asked = gpusa.Annealer(model, 8), synthetic.queue(1024, 8), set()
    annealer.schedule(queue, steps=1)
    callees = cpu.callees
    monkeypatch.setattr(cpu, "callees", lambda wanted: asked.add(wanted) or callees(wanted))
    annealer._search(queue, 8, backends.CPU, 0.3, 0, both=False)
    assert asked == {False} and warming._insertion not in warming.parts(Sizes(1, 1024, 8), 0.3)
