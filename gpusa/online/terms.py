"""The SLOs that a client attaches to a request. Nothing that a client sends can raise here."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpusa.checks import MAX_TOKENS
from gpusa.online.options import Options
from gpusa.online.sequence import DEFAULT_CLASS, Slo

SLO_FIELDS = "slo_e2e_ms", "slo_ttft_ms", "slo_tpot_ms"
MAX_NAME = 128  # characters of a tenant's name that count
WAITED_HEADER = "x-gpusa-waited-ms"
MAX_WAITED_MS = 3.6e6
# llm-d's, the older names first so that the newer ones win.
HEADERS = {
    "x-slo-ttft-ms": "slo_ttft_ms",
    "x-slo-tpot-ms": "slo_tpot_ms",
    "x-llm-d-slo-ttft-ms": "slo_ttft_ms",
    "x-llm-d-slo-tpot-ms": "slo_tpot_ms",
    "x-llm-d-inference-fairness-id": "tenant",
    WAITED_HEADER: "waited_ms",
}


class Terms(NamedTuple):
    slo: Slo
    task_class: str
    hint: float | None
    malformed: bool  # some value was unusable, and the class's stands in for it
    tenant: str = ""
    waited_ms: float = 0.0  # on its way here, as in a gateway


def from_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """The fields that these lower-case headers stand for."""
    return {field: headers[name] for name, field in HEADERS.items() if name in headers}


def merged(headers: Mapping[str, Any], body: Mapping[str, Any]) -> dict[str, Any]:
    """The body's fields win, but a tenant named in a header is not the client's to change."""
    return {**headers, **body} | {name: headers[name] for name in ("tenant",) if name in headers}


def read_terms(fields: Mapping[str, Any], options: Options) -> Terms:
    """A request's own values win over its class's, if clients are trusted. A class that is not
    configured has the default's."""
    name = fields.get("slo_class")
    malformed = name is not None and not isinstance(name, str)
    name = name if name and not malformed else DEFAULT_CLASS
    task, values = options.classes.get(name, options.default), []
    for field in (*SLO_FIELDS, "output_len_hint"):
        value = _number(given := fields.get(field) if options.trust_clients else None)
        malformed |= value is None and given is not None
        values.append(getattr(task, field, None) if value is None else value)
    *slo, hint = values
    hint = None if hint is None else min(max(hint, 1), MAX_TOKENS)
    tenant = fields.get("tenant", "")
    malformed |= not (named := isinstance(tenant, str | int))
    limits = Slo(*(math.inf if ms is None else ms for ms in slo))
    waited_ms = min(_number(fields.get("waited_ms")) or 0, MAX_WAITED_MS) * options.trust_clients
    return Terms(limits, name, hint, malformed, str(tenant)[:MAX_NAME] if named else "", waited_ms)


def _number(given: Any) -> float | None:
    try:
        value = math.nan if isinstance(given, bool) else float(given)
    except (OverflowError, TypeError, ValueError):
        return None
    return value if value >= 0 else None
