"""Small versioned JSON files: latency models and search settings."""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from gpusa.readers.text import read_text

MAX_BYTES = 1 << 20
T = TypeVar("T")


def save(path: str | os.PathLike[str], kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write whole or not at all, so that a failure never spoils the file that was there."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        draft.write_text(
            json.dumps({"format": kind, "version": version, **fields}, indent=2) + "\n"
        )
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], kind: str, version: int, build: Callable[..., T]) -> T:
    """Call `build` with the fields of a file of `version` or an earlier one, as keywords."""
    text = read_text(path, MAX_BYTES)
    try:
        fields = json.loads(text)
        if not isinstance(fields, dict) or fields.pop("format", None) != kind:
            raise ValueError(f'not a {kind} file (expected "format": "{kind}")')
        if (found := fields.pop("version", None)) not in range(1, version + 1):
            raise ValueError(
                f"version {found!r} is not known to this release, which reads up to {version}"
            )
        return build(**fields)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: not valid JSON: {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {str(error).rpartition('__init__() ')[2]}") from None
