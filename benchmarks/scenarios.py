"""Engines, SLOs and traces that the online policies are compared on."""

import json
import math
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gpusa
from gpusa import latency
from gpusa.online import Options, Slo
from gpusa.readers.traces import read_trace
from gpusa.simulation import workload
from gpusa.simulation.run import Setup

REQUESTS = 6000
FILES = {
    "conv": "AzureLLMInferenceTrace_conv.csv",
    "code": "AzureLLMInferenceTrace_code.csv",
    "mooncake": "mooncake_conversation_first2000.jsonl",
}
_FOLDER = tempfile.TemporaryDirectory()


class Scenario(NamedTuple):
    name: str
    model: gpusa.LatencyModel
    slots: int
    budget: int
    kv_tokens: int
    max_len: int
    slos: tuple[tuple[str, Slo], ...]
    skips: tuple[int, ...]  # rows of each trace before a run's own
    traces: Path

    @property
    def paced(self):
        return any(slo.tpot_ms < math.inf for _, slo in self.slos)

    def model_file(self):
        self.model.save(path := Path(_FOLDER.name, f"{self.name}.json"))
        return str(path)

    def load(self, rate, skip, requests=REQUESTS):
        """(arrivals, history)."""
        traces = {kind: _trace(self.traces / FILES[kind], self.max_len) for kind, _ in self.slos}
        skip *= len(traces)
        arrivals = workload.mix(traces, dict(self.slos), requests, rate, skip)
        return arrivals, workload.history(traces, skip)

    def setup(self, options=(), **changes):
        told = Options(model=self.model_file(), **dict(options))
        limits = {"slots": self.slots, "token_budget": self.budget, "kv_tokens": self.kv_tokens}
        return Setup(told, prefix_cache=False, **limits | changes)


@cache
def _trace(path, max_len):
    return workload.within(read_trace(path), max_len)


def read(data):
    """Those of `checks/scenarios.json`, and Mooncake's long prompts on one H100."""
    scenarios = [
        Scenario(
            name,
            gpusa.LatencyModel(s["prefill"], s["decode"]),
            *(s[key] for key in ("slots", "budget", "kv_tokens", "max_len")),
            tuple(
                (kind, Slo(**{f"{k}_ms": ms for k, ms in slo.items()}))
                for kind, slo in s["slos"].items()
            ),
            tuple(s["skips"]),
            data / "traces",
        )
        for name, s in json.loads((data / "checks/scenarios.json").read_text()).items()
    ]
    preset, slos = "llama-3.1-8b-h100", (("mooncake", Slo(ttft_ms=10_000, tpot_ms=50)),)
    limits = 256, 8192, latency.kv_tokens(preset), 131_072
    long = Scenario("mooncake", latency.resolve(preset), *limits, slos, (500,), data / "traces")
    return {scenario.name: scenario for scenario in (*scenarios, long)}
