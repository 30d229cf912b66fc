"""The hook leans on parts of vLLM that are not public, so it runs only where it has been tested."""

import re

OLDEST, NEWEST = (0, 32), (0, 35)


def require_supported(version: str) -> None:
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if not OLDEST <= release <= NEWEST:
        oldest, newest = (".".join(map(str, known)) for known in (OLDEST, NEWEST))
        raise RuntimeError(
            f"gpusa_vllm supports vLLM {oldest} to {newest}, and this is {version}; "
            "install a supported vLLM, or start without --scheduler-cls"
        )
