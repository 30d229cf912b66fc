"""The SLOs that a client attaches to a request. Nothing that a client sends can raise here."""

import math
import re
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
_NUMBERS = *SLO_FIELDS, "output_len_hint", "waited_ms"
_NAMES = {"slo_class": str | None, "tenant": str | int | None}
_LIKE_OURS = re.compile(r"^slos?(?![a-z])|slo.?class|ttft|tpot|e2e|len.*hint", re.IGNORECASE)


class Terms(NamedTuple):
    slo: Slo
    task_class: str
    hint: float | None
    malformed: str  # what is wrong with the fields, if anything, in words that follow "it has"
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
    unusable = [field for field, kind in _NAMES.items() if not isinstance(fields.get(field), kind)]
    name, tenant = (None if field in unusable else fields.get(field) for field in _NAMES)
    name, tenant = name or DEFAULT_CLASS, "" if tenant is None else str(tenant)[:MAX_NAME]
    given = {field: fields.get(field) for field in _NUMBERS if options.trust_clients}
    own = {field: _number(value) for field, value in given.items() if value is not None}
    unusable += [field for field, value in own.items() if value is None]

    task = options.classes.get(name, options.default)
    values = (
        getattr(task, field) if own.get(field) is None else own[field] for field in SLO_FIELDS
    )
    slo = Slo(*(math.inf if ms is None else ms for ms in values))
    hint = own.get("output_len_hint")
    hint = None if hint is None else min(max(hint, 1), MAX_TOKENS)

    faults = [f"an unusable {field}, which is ignored" for field in unusable]
    faults += [f"the unknown field {f[:MAX_NAME]!r}" for f in map(str, fields) if _misspelt(f)]
    # Where no class is configured, a name only labels a request that has its SLOs from elsewhere.
    if name not in (DEFAULT_CLASS, *options.classes) and (options.classes or slo == Slo()):
        faults.append(f"the class {name[:MAX_NAME]!r}, which is not configured")
    waited_ms = min(own.get("waited_ms") or 0, MAX_WAITED_MS)
    return Terms(slo, name, hint, faults[0] if faults else "", tenant, waited_ms)


def _misspelt(field: str) -> bool:
    """Other plug-ins have fields of their own, so only one that looks like ours counts."""
    return field not in (*_NUMBERS, *_NAMES) and bool(_LIKE_OURS.search(field[:MAX_NAME]))


def _number(given: Any) -> float | None:
    try:
        value = math.nan if isinstance(given, bool) else float(given)
    except (OverflowError, TypeError, ValueError):
        return None
    return value if value >= 0 else None
