import pytest
from gpusa_gateway.affinity import Prefixes, cached_share
from gpusa_gateway.prompts import Estimator, measure

DATA = "A" * 200_000


def chat(*parts):
    return measure({"messages": [{"role": "user", "content": list(parts)}]})


def text(characters):
    return {"type": "text", "text": "x" * characters}


@pytest.mark.parametrize(
    "part, tokens",
    [
        ({"type": "image_url", "image_url": {"url": DATA}}, 1000),
        ({"type": "input_image", "image_url": DATA}, 1000),
        ({"type": "image", "source": {"type": "base64", "data": DATA}}, 1000),
        ({"type": "input_audio", "input_audio": {"data": DATA}}, 100),
        ({"type": "file", "file": {"file_data": DATA}}, 4000),
        ({"type": "document", "source": {"type": "text", "data": "x" * 400}}, 100),
    ],
)
def test_media_are_not_text(part, tokens):
    assert Estimator().tokens("m", chat(text(400), part)) == 4 + 100 + tokens


def test_images_and_short_chats_do_not_skew_text():
    estimator, image = Estimator(), {"type": "image_url", "image_url": {"url": "u"}}
    for _ in range(20):
        estimator.observe("m", chat(text(3000)), 1004)
        estimator.observe("m", chat(text(2)), 35)
        estimator.observe("m", chat(text(600), image), 2704)
    assert estimator.tokens("m", chat(text(30_000), image, image)) == 15_004
    assert estimator.tokens("another", chat(text(30_000))) == 7504


def test_batches_and_token_ids():
    prompt = measure({"prompt": [[1] * 30, [2] * 40]})
    assert (prompt.count, Estimator().tokens(None, prompt), prompt.exact) == (2, 70, False)
    assert measure({"prompt": [1, 2]}).exact


def test_a_prefix_is_known_until_it_would_have_left_the_cache():
    def share(prompt):
        prompt = measure({"prompt": prompt})
        return cached_share(prompt, prefixes.depth(prompt))

    prefixes, first = Prefixes(3000), "abcdefg " * 1000
    prefixes.add(measure({"prompt": first}))
    assert share(first + "x" * 8000) == pytest.approx(0.5, abs=0.06) and not share("x" + first)
    prefixes.add(measure({"prompt": "y" * 8000}))
    assert share(first) == pytest.approx(0.5, abs=0.1)
