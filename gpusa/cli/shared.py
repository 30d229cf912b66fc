"""From the flags that several commands take to the library's arguments."""

import argparse
import json
import os
from typing import TYPE_CHECKING, Any

from gpusa import checks, latency
from gpusa.engine import Engine
from gpusa.readers.text import read_text

if TYPE_CHECKING:
    from gpusa.online import Options


def search_keywords(options: argparse.Namespace) -> dict[str, Any]:
    names = "budget_ms", "steps", "seed", "settings", "attainment_weight", "backend", "device"
    return {name: getattr(options, name) for name in names}


def limits(options: argparse.Namespace, model: str) -> Engine:
    names = "max_num_seqs", "max_num_batched_tokens", "kv_tokens"
    return latency.engine(model, **{name: getattr(options, name) for name in names})


def engine_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """`max_batch` and `engine`, of which one is None."""
    given = options.max_num_seqs is not None or options.max_num_batched_tokens is not None
    if options.engine == "continuous" and options.max_batch is not None:
        raise ValueError("--max-batch is for fixed batches; a continuous engine has --max-num-seqs")
    if options.max_batch is None and options.engine != "batched":
        return {"max_batch": None, "engine": limits(options, options.model)}
    if options.max_batch is None or given:
        raise ValueError("fixed batches take --max-batch, and no other limit but --kv-tokens")
    return {"max_batch": checks.whole("max_batch", options.max_batch, 1), "engine": None}


def online_options(options: argparse.Namespace, with_file: bool = True) -> "Options":
    """The `--config`, overridden by its `config_file`, and then by the flags that were given."""
    from gpusa.online import Options, overridden  # slow to import, and `plan` has no use for it

    text = options.config or "{}"
    try:
        given = json.loads(text if text.lstrip().startswith("{") else read_text(text, 1 << 20))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"--config: not valid JSON: {error}") from None
    flagged = {name: getattr(options, name, None) for name in Options.model_fields}
    flagged = {name: value for name, value in flagged.items() if value is not None}
    parsed = overridden(given) if with_file else Options.parse(given)
    return Options.parse(parsed.model_dump(exclude_unset=True) | flagged)


def whole_numbers(flag: str, text: str, high: int) -> list[int]:
    """A list such as 1,4,16."""
    items = [item.strip() for item in text.split(",")]
    return [checks.whole(flag, int(item) if item.isdecimal() else item, 1, high) for item in items]


def check_writable(path: str, *inputs: str) -> None:
    """Refuse before the work is done, not after."""
    if any(os.path.realpath(path) == os.path.realpath(given) for given in inputs):
        raise ValueError(f"{path}: this file is an input, and would be overwritten")
    if os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK):
        raise ValueError(f"{path}: cannot write a file there")
