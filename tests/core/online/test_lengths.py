import numpy as np
import pytest
from gpusa_kernels.engine.lengths import length_at

from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.sequence import SeqState


def left(lengths, name="default", hint=0, cap=1e9, made=0, prompt=1):
    """Eight equally likely counts of the tokens to come."""
    given = lengths.quantiles[lengths.row(name, prompt)], float(hint), float(cap), float(made)
    return np.array([length_at(*given, (k + 0.5) / 8) - made for k in range(8)])


def learned(samples, **options):
    lengths = Lengths(Options(**options))
    for sample in samples:
        lengths.observe([lengths.row("default", 1)], [sample])
    lengths.refresh()
    return lengths


def test_skewed_lengths_are_learned_as_they_are():
    samples = [10] * 75 + [400] * 25
    assert left(learned(samples)).tolist() == [10] * 6 + [400] * 2
    assert np.median(left(learned(samples, length_model="gaussian"))) == pytest.approx(107.5, abs=3)


def test_prompts_of_other_lengths_are_learned_apart():
    lengths = Lengths(Options())
    name = lengths.register("new")
    for prompt, made in [(300, 20), (1100, 400)] * 96:
        lengths.observe([lengths.row(name, prompt)], [made])
    assert set(left(lengths, name, prompt=310)) == {20}
    assert set(left(lengths, name, prompt=1200)) == {400}
    assert left(lengths, name, prompt=10**7).tolist() == [20] * 4 + [400] * 4


def test_tokens_made_caps_and_hints():
    lengths = learned([10] * 75 + [400] * 25)
    assert set(left(lengths, made=50)) == {350}
    assert set(left(lengths, made=50, cap=60)) == {10}
    assert set(left(lengths, hint=70, made=50)) == {20}
    assert set(left(lengths, hint=30, made=50)) == {350}
    assert 1 <= left(lengths, made=900).min() < left(lengths, made=900).max() < 900


@pytest.mark.parametrize(
    "given, mean",
    [(7, 7), ([5, 15], 10), ({"min": 10, "max": 30}, 20), ({"mean": 50, "std": 5}, 50)],
)
def test_given_lengths_are_kept(given, mean):
    lengths = Lengths(Options.parse({"classes": {"a": {"output_len": given}}}))
    lengths.observe([lengths.row("a", 1)], [999])
    lengths.refresh()
    assert left(lengths, "a").mean() == pytest.approx(mean, rel=0.02)


def test_the_users_own_predictor(tmp_path, monkeypatch):
    (tmp_path / "my_lengths.py").write_text("def guess(request): return request.input_len / 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        Lengths(Options(length_predictor="my_lengths:guess")).ask_predictor(SeqState(None, 0, 80))
        == 40
    )
    with pytest.raises(ValueError, match="length_predictor: cannot import"):
        Lengths(Options(length_predictor="my_lengths:absent"))


def test_a_wrong_distribution_is_named():
    with pytest.raises(ValueError, match=r"gpusa.classes.a.output_len: must be a length"):
        Options.parse({"classes": {"a": {"output_len": {"min": 9, "max": 1}}}})


def test_the_first_requests_count_with_no_plan_to_refresh_them():
    lengths, seq = Lengths(Options()), SeqState(None, 0.0, 100)
    means = [lengths.mean(seq)]
    for _ in range(16):
        lengths.observe([lengths.row("default", 100)], [10])
        means.append(lengths.mean(seq))
    assert means == sorted(means, reverse=True) and means[1] < means[0] and means[-1] == 10
