"""JSON that a tool nests in its own way, as rows whose columns name their units."""

from collections.abc import Iterator
from typing import Any

from gpusa import checks
from gpusa.readers.table import is_blank
from gpusa.readers.times import UNITS_MS

Rows = Iterator[dict[str, Any]]


def unpack(value: dict[str, Any]) -> tuple[str, list[dict[str, Any]]] | None:
    """(The format's name, the rows in this object), or None if it is of none of these formats."""
    rows: Rows
    if "resourceSpans" in value:
        name, rows = "OpenTelemetry", _spans(value)
    elif isinstance(value.get("metadata"), dict) and "request_start_ns" in value["metadata"]:
        name, rows = "aiperf export", map(_aiperf, [value])
    elif "hash_id_scope" in value or {"block_size", "requests"} <= value.keys():
        name, rows = "WEKA", _turns(value, value, 0.0)
    else:
        return None
    try:
        return name, list(rows)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"this is not whole as {name} ({type(error).__name__}: {error})") from None


def _spans(export: dict[str, Any]) -> Rows:
    """vLLM's span of a request starts at its arrival."""
    scopes = (s for resource in export["resourceSpans"] for s in resource.get("scopeSpans", ()))
    for span in (span for scope in scopes for span in scope.get("spans", ())):
        if span.get("name") == "llm_request":
            given = {a["key"]: next(iter(a["value"].values()), None) for a in span["attributes"]}
            usage = {key.removeprefix("gen_ai.usage."): cell for key, cell in given.items()}
            yield {
                "arrival_time_ns": span["startTimeUnixNano"],
                "input_len": usage.get("prompt_tokens", usage.get("input_tokens")),
                "output_len": usage.get("completion_tokens", usage.get("output_tokens")),
                "ttft_s": given.get("gen_ai.latency.time_to_first_token"),
                "e2e_s": given.get("gen_ai.latency.e2e"),
            }


def _aiperf(record: dict[str, Any]) -> dict[str, Any]:
    metrics = record.get("metrics") or {}

    def ms(name: str) -> float | None:
        value = metrics.get(name, {}).get("value")
        return None if is_blank(value) else float(value) * UNITS_MS[metrics[name]["unit"]]

    return {
        "arrival_time_ns": record["metadata"]["request_start_ns"],
        "input_len": metrics.get("input_sequence_length", {}).get("value"),
        "output_len": metrics.get("output_sequence_length", {}).get("value"),
        "ttft_ms": ms("time_to_first_token"),
        "e2e_ms": ms("request_latency"),
        "error": bool(record.get("error") or record["metadata"].get("was_cancelled")),
    }


def _turns(session: dict[str, Any], agent: dict[str, Any], began_s: float) -> Rows:
    """A sub-agent is a session of its own, whose times count from when it began."""
    name = f"{session['id']} {agent.get('agent_id', '')} {began_s}"
    scope = f"{session['id']} " if session.get("hash_id_scope", "local") == "local" else ""
    first = True
    for turn in agent["requests"]:
        at_s = began_s + checks.real("t", float(turn["t"]), -1e12, 1e12)
        if "requests" in turn:
            yield from _turns(session, turn, at_s)
            continue
        timed = first or turn.get("think_time") is None
        yield {
            "session_id": name,
            "arrival_time_s": at_s if timed else None,
            "delay_s": None if timed else max(float(turn["think_time"]), 0),
            "input_len": turn["in"],
            "output_len": turn["out"],
            "hash_ids": [f"{scope}{block}" for block in turn.get("hash_ids", ())],
        }
        first &= not (turn["in"] and turn["out"])  # a failed request is left out
