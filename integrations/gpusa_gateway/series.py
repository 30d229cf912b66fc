"""The gateway's `/metrics`: its own series, and those of each backend's station."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gpusa.online import merge
from gpusa_gateway.member import Member
from gpusa_gateway.station import StationLost


class Series:
    def __init__(self) -> None:
        self._refusals: Counter[int] = Counter()
        self._bad_settings = 0

    def refused(self, status: int) -> None:
        self._refusals[status] += 1

    def bad_settings(self) -> None:
        self._bad_settings += 1

    async def text(self, members: Sequence[Member], waiting: int) -> bytes:
        def family(kind: Any, name: str, text: str, label: str, values: dict[Any, int]) -> Any:
            made = kind(f"gpusa_gateway_{name}", text, labels=[label])
            for key, value in values.items():
                made.add_metric([str(key)], value)
            return made

        healthy, errors = ({m.url: getattr(m, n) for m in members} for n in ("healthy", "errors"))
        families = [
            GaugeMetricFamily("gpusa_gateway_waiting", "Requests held.", waiting),
            family(GaugeMetricFamily, "backend_up", "1 if healthy.", "engine", healthy),
            family(CounterMetricFamily, "backend_errors", "Requests it failed.", "engine", errors),
            family(CounterMetricFamily, "errors", "The gateway's own.", "status", self._refusals),
        ]
        faults = CounterMetricFamily("gpusa_fallbacks", "Failures.", labels=["engine", "cause"])
        faults.add_metric(["gateway", "config_file"], self._bad_settings)
        families.append(faults)
        for member in members:
            with contextlib.suppress(StationLost):
                families += await member.station.series()
        collector: Any = SimpleNamespace(collect=lambda: merge(families))
        return generate_latest(collector)
