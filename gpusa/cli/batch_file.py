"""From an OpenAI batch file to a queue, and from a plan to the same lines in its order."""

import argparse
import importlib.util
import math
from pathlib import Path
from typing import Any

import numpy as np

from gpusa import checks
from gpusa.checks import RowError
from gpusa.cli import shared
from gpusa.cli.shell import progress
from gpusa.online import SLO_FIELDS, Options, read_terms
from gpusa.plan import Plan
from gpusa.prefixes import BLOCK_TOKENS, Prefixes, hash_blocks
from gpusa.queue import MAX_REQUESTS, Queue
from gpusa.readers import batches

USUAL_OUTPUT_LEN = 256  # of a request that gives no hint and no limit
_LIMITS = "max_completion_tokens", "max_tokens", "max_output_tokens"


class BatchFile:
    def __init__(self, options: argparse.Namespace) -> None:
        self._path, terms = options.queue, shared.online_options(options)
        if options.output_len is not None:
            checks.whole("--output-len", options.output_len, 1, checks.MAX_TOKENS)
        self._lines = batches.read_lines(self._path, MAX_REQUESTS)
        tokenizer = _tokenizer(options.tokenizer)
        rows, blocks, spaces = [], [], dict[str, int]()
        self.names: list[str] = []
        with progress() as bar:
            for line in bar.track(self._lines, description="tokenizing"):
                try:
                    name, body = batches.parse(line)
                    length, hashes = hash_blocks(0, batches.token_ids(body, tokenizer))
                    rows.append((length, *_terms(body, terms, options.output_len)))
                except ValueError as error:
                    cause = error.cause if isinstance(error, RowError) else error
                    raise ValueError(f"{self._path}: row {line.number}: {cause}") from None
                # An adapter or a salt has a cache of its own.
                space = spaces.setdefault(
                    repr((body.get("model"), body.get("cache_salt"))), len(spaces)
                )
                blocks.append((hashes + space).tobytes())
                self.names.append(name)
        inputs, outputs, *slos = np.array(rows).reshape(-1, 5).T
        self.queue = Queue(inputs, outputs, **dict(zip(SLO_FIELDS, slos, strict=True)))
        self.queue._prefixes = Prefixes.of_blocks(blocks, BLOCK_TOKENS, inputs)

    def restated(self, error: RowError) -> ValueError:
        return ValueError(f"{self._path}: row {self._lines[error.row].number}: {error.cause}")

    def write(self, path: str, plan: Plan, instances: int) -> list[str]:
        """Returns the files' names: with several instances, each has its own."""
        paths = out_paths(path, instances)
        for instance, name in enumerate(paths):
            rows = (row for batch in plan.batches(instance) for row in batch)
            with open(name, "w", encoding="utf-8", newline="") as file:
                file.writelines(self._lines[row].text + "\n" for row in rows)
        return paths


def out_paths(path: str, instances: int) -> list[str]:
    named = (Path(path).with_stem(f"{Path(path).stem}-{k}") for k in range(instances))
    return [path] if instances == 1 else list(map(str, named))


def _terms(body: dict[str, Any], options: Options, usual: int | None) -> tuple[float, ...]:
    """(The expected output length, and the three SLOs)."""
    fields = body.get("vllm_xargs") or {}
    if not isinstance(fields, dict):
        raise ValueError("vllm_xargs must be an object")
    terms = read_terms(fields, options)
    if terms.malformed:
        raise ValueError(f"it has {terms.malformed.removesuffix(', which is ignored')}")
    limits = (checks.whole(name, body[name], 0) for name in _LIMITS if body.get(name) is not None)
    limit = min(next(limits, math.inf), checks.MAX_TOKENS)
    if "prompt" not in body and "messages" not in body:  # embeddings and scores make no tokens
        return 1, *terms.slo
    hint = limit if body.get("ignore_eos") else terms.hint or usual or limit
    return min(USUAL_OUTPUT_LEN if hint == checks.MAX_TOKENS else hint, limit), *terms.slo


def _tokenizer(name: str | None) -> Any:
    if name is None:
        return None
    if importlib.util.find_spec("transformers") is None:
        raise ValueError("--tokenizer needs the transformers package, which vLLM installs")
    from transformers import AutoTokenizer

    try:
        return AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise ValueError(f"--tokenizer {name}: {str(error).splitlines()[0]}") from None
