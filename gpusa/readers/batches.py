"""OpenAI batch files, as `vllm run-batch` takes them."""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpusa.readers.text import read_text

MAX_BYTES = 1 << 30
_PROMPTS = "prompt", "input", "query", "queries", "text_1", "text_2", "documents"


class Line(NamedTuple):
    number: int
    text: str  # as the file has it


def read_lines(path: str | os.PathLike[str], max_rows: int) -> list[Line]:
    """Without the empty ones."""
    try:
        text = read_text(path, MAX_BYTES, "strict")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path}: the text is not UTF-8 ({error.reason})") from None
    lines = [Line(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > max_rows:
        raise ValueError(f"{path}: the file has more rows than the limit of {max_rows:,}")
    return lines


def parse(line: Line) -> tuple[str, dict[str, Any]]:
    """(Its `custom_id`, its request)."""
    try:
        value = json.loads(line.text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not valid JSON ({getattr(error, 'msg', 'too deep')})") from None
    if not (isinstance(value, dict) and isinstance(value.get("body"), dict)):
        raise ValueError("a line of an OpenAI batch file is an object with a custom_id and a body")
    return str(value.get("custom_id", line.number)), value["body"]


def token_ids(body: dict[str, Any], tokenizer: Any) -> list[int]:
    """Of a request's prompt, without its images. `tokenizer` is one of `transformers`, or None."""
    parts = [part for name in _PROMPTS for part in _leaves(body.get(name))]
    if parts and all(type(part) is int for part in parts):
        return parts
    if not (parts or body.get("messages")):
        raise ValueError("the body has no messages, prompt or input")
    if tokenizer is None:
        raise ValueError("the prompt is text, so give --tokenizer")
    if parts:
        return tokenizer.encode("\n".join(map(str, parts)))
    try:
        messages = [m | {"content": "\n".join(_leaves(m.get("content")))} for m in body["messages"]]
        text = tokenizer.apply_chat_template(
            messages, body.get("tools"), add_generation_prompt=True, tokenize=False
        )
    except Exception as error:  # a template is a program, and may raise anything
        raise ValueError(f"the messages do not fit the chat template ({error})") from None
    return tokenizer.encode(text, add_special_tokens=False)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, dict):
        yield from _leaves(value.get("text", value.get("content")))
    elif value is not None:
        yield value
