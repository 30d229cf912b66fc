import itertools
import random

import numpy as np
import pandas as pd
import pytest
import torch

from gpusa import Queue


def shared(prefixes):
    """[N, N] by row."""
    rows, common = prefixes
    table = np.zeros((len(rows), len(rows)))
    for a, b in itertools.combinations(range(len(rows)), 2):
        table[rows[a], rows[b]] = table[rows[b], rows[a]] = common[a + 1 : b + 1].min()
    return table


def by_definition(prompts, block):
    table = np.zeros((len(prompts), len(prompts)))
    for a, b in itertools.permutations(range(len(prompts)), 2):
        table[a, b] = sum(itertools.takewhile(bool, map(int.__eq__, prompts[a], prompts[b])))
    return table // block * block


@pytest.mark.parametrize("seed", range(5))
def test_token_ids_and_hash_ids_give_what_prompts_have_in_common(seed):
    rng, prompts = random.Random(seed), [[]]
    for _ in range(30):
        stem = rng.choice(prompts)
        prompts.append(stem[: rng.randint(0, len(stem))] + rng.choices(range(9), k=40))
    queue = Queue.from_prompts(iter(prompts), 5, slo_e2e_ms=9)
    assert queue.input_len.tolist() == list(map(len, prompts))
    assert (shared(queue._prefixes) == by_definition(prompts, 16)).all()

    ids = [[str(p[k : k + 8]) for k in range(0, len(p) - 7, 8)] for p in prompts]
    prefixes = Queue(queue.input_len, 5, hash_ids=ids)._prefixes
    assert (shared(prefixes) == by_definition(prompts, 8)).all()
    rows = np.array(rng.sample(range(31), 12))
    assert (shared(prefixes.take(rows)) == shared(prefixes)[np.ix_(rows, rows)]).all()


@pytest.mark.parametrize("kind", [list, pd.Series, lambda x: np.array(x, object)])
def test_named_prefixes(kind):
    names, lengths = kind(["a", None, "a", "b", None, "a"]), kind([50, None, 30, 50, 70, 80])
    table = shared(Queue([90] * 6, 1, prefix=names, prefix_len=lengths)._prefixes)
    assert (table[0, 2], table[0, 5], table[2, 5], table.sum()) == (30, 50, 30, 220)


def test_tensors_serve_as_ids():
    ids = torch.tensor([[1, 2], [1, 3]])
    assert shared(Queue([1024, 1000], 1, hash_ids=ids)._prefixes)[0, 1] == 512
    assert shared(Queue.from_prompts(torch.ones(2, 40).long(), 1)._prefixes)[0, 1] == 32


@pytest.mark.parametrize(
    "given, message",
    [
        ({"hash_ids": [[1]]}, "hash_ids has 1 values for 2"),
        ({"hash_ids": [1, 2]}, "not a list of ids"),
        ({"hash_ids": ["1 2", "1 3"]}, "not a list of ids"),
        ({"hash_ids": [[1], [1]]}, "give block_tokens"),
        ({"prefix": "a"}, "together"),
        ({"prefix": "a", "prefix_len": 9001}, "longer than the input"),
        ({"prefix": "a", "prefix_len": -1}, "negative"),
        ({"prefix": "a", "prefix_len": 1, "hash_ids": [[], []]}, "not both"),
    ],
)
def test_bad_prefixes_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Queue([9000, 9000], 1, **given)


def test_text_is_not_taken_for_token_ids():
    with pytest.raises(ValueError, match="not a list of token ids"):
        Queue.from_prompts(["some text"], 1)


@pytest.mark.parametrize(
    "text",
    [
        'input_len,output_len,hash_ids\n600,1,"[1, 2]"\n900,1,1 3\n9,1,\n',
        "Input Len;Output Len;Prefix;Prefix Len\n600;1;a;512\n900;1; a ;512\n9;1;;\n",
        '{"input_len":600,"output_len":1,"hash_ids":[1,2]}\n'
        '{"input_len":900,"output_len":1,"hash_ids":[1,3]}\n{"input_len":9,"output_len":1}\n',
    ],
)
def test_a_file_gives_its_prefixes(tmp_path, text):
    (tmp_path / "queue").write_text(text)
    assert shared(Queue.read(tmp_path / "queue")._prefixes).sum(0).tolist() == [512, 512, 0]
