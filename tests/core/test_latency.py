import json

import numpy as np
import pytest

from gpusa import LatencyModel, Queue, Settings, schedule


def runs(model, noise=0.0):
    rng = np.random.default_rng(0)
    size, inputs, outputs = rng.integers(1, [[33], [2000], [300]], (3, 60))
    times = model.prefill_ms(size, inputs), model.decode_ms(size, inputs, outputs)
    return size, inputs, outputs, *(t * rng.lognormal(0, noise, 60) for t in times)


def test_decode_is_the_sum_over_tokens(model):
    tokens = [0.0002 * 4 * n + 0.275 * 4 + 0.00088 * n + 15.85 for n in range(101, 108)]
    assert model.decode_ms(4, 100, 7) == pytest.approx(sum(tokens))
    assert model.prefill_ms(4, 100) == pytest.approx(40 + 22.8 + 1 + 43.67)


def test_fit_recovers_the_coefficients(model):
    fitted = LatencyModel.fit(*runs(model))
    assert fitted.prefill + fitted.decode == pytest.approx(model.prefill + model.decode)


def test_fit_to_noise_never_predicts_negative_times(model):
    fitted = LatencyModel.fit(*runs(model, 0.5))
    assert min(fitted.prefill + fitted.decode) == 0
    assert fitted.prefill_ms(16, 1000) == pytest.approx(model.prefill_ms(16, 1000), rel=0.3)


def test_fit_refuses_runs_that_cannot_tell_the_terms_apart():
    with pytest.raises(ValueError, match="two batch sizes"):
        LatencyModel.fit(1, [10, 20, 30, 40], 5, [1, 2, 3, 4], [1, 2, 3, 4])


def test_version_1_files_open(tmp_path):
    path = tmp_path / "file.json"
    text = (
        '{"format": "gpusa-latency-model", "version": 1, "prefill": [1,2,3,4], "decode": [5,6,7,8]}'
    )
    path.write_text(text, encoding="utf-16")
    assert LatencyModel.load(path) == LatencyModel((1, 2, 3, 4), (5, 6, 7, 8))
    path.write_text(
        '{"format": "gpusa-settings", "version": 1, "chains": 8, "temperatures": 4,'
        ' "exchange_steps": null}'
    )
    assert Settings.load(path) == Settings(8, 4)


def test_a_model_is_saved_in_the_oldest_version_that_holds_it(model, tmp_path):
    for value, version in ((model, 1), (LatencyModel.preset("llama-70b-4xh100"), 2)):
        value.save(path := tmp_path / "model.json")
        saved = json.loads(path.read_text())
        assert (saved["version"], "attention" in saved) == (version, version == 2)
        assert LatencyModel.load(path) == value


def test_attention_counts_in_a_batched_plan():
    model = LatencyModel((0, 0, 0, 1), (0, 0, 0, 1), attention=1e-3)
    assert model.prefill_ms(2, 100) == pytest.approx(1 + 2 * 5)
    assert schedule(Queue([100], 4), model, 1, steps=1).g == pytest.approx(1000 / (1 + 5 + 4))


def test_save_and_load(model, tmp_path):
    for value in (model, Settings(2, 1, 500)):
        value.save(tmp_path / "file.json")
        assert type(value).load(tmp_path / "file.json") == value
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 5}, "version 5 is not known"),
        ({"attention": -1}, "attention must be a number"),
        ({"format": "other"}, "not a gpusa-latency-model file"),
        ({"decode": [1, 2]}, "decode must be four finite numbers"),
        ({"extra": 1}, "extra"),
    ],
)
def test_load_names_what_is_wrong(model, tmp_path, change, message):
    model.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"model.json: .*{message}"):
        LatencyModel.load(path)


@pytest.mark.parametrize(
    "prefill, decode, message",
    [
        ((0, 0, -1, 50), (0, 0, 0, 1), "row 1, column input_len: .*negative prefill"),
        ((0, 0, 0, 1), (0, -1, 0, 1.5), "negative time per token .* batch size 2"),
        ((0, 0, 0, 0), (0, 0, 0, 0), "no time at all"),
    ],
)
def test_impossible_predictions_are_refused(prefill, decode, message):
    with pytest.raises(ValueError, match=message):
        schedule(Queue([10, 100], 5), LatencyModel(prefill, decode), 2, steps=1)
