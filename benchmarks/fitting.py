"""How well a fitted model predicts: real GPUs' logs, and a timed server at a load that the fit
has not seen. Needs vLLM's environment."""

import live
import numpy as np
import scenarios
from common import arguments

from gpusa.cli.shell import print_table
from gpusa.readers.logs import read_log
from gpusa.simulation import fitting, workload
from gpusa.simulation.run import Setup, latencies

GPU_RUNS = {
    "llama-3.1-8b_rtx4090": Setup(slots=256, kv_tokens=41_408),
    "qwen3-32b_2xrtxpro6000": Setup(slots=128),
}
RATES, BUDGET = (7, 11), 2048


def errors(fitted_to, predicted, setup):
    model = fitting.model_of(fitting.fit(fitted_to, setup).values)
    means = latencies(workload.mix({"log": predicted.trace}, {}), model, setup).mean(1)
    return [f"{x:+.1%}" for x in means / [predicted.ttft_ms.mean(), predicted.e2e_ms.mean()] - 1]


def first_half(log):
    hidden = np.where(np.arange(len(log.e2e_ms)) < len(log.e2e_ms) / 2, 0, np.nan)
    return log._replace(ttft_ms=log.ttft_ms + hidden, e2e_ms=log.e2e_ms + hidden)


if __name__ == "__main__":
    data, rows = arguments(__doc__, "data").data, []
    for name, setup in GPU_RUNS.items():
        log = read_log(data / f"gpu_runs/{name}.jsonl", {})
        rows.append((name, "its first half", *errors(first_half(log), log, setup)))
    with live.workshop() as (stack, folder):
        s = scenarios.read(data)["chat"]
        server = live.start(stack, folder, s, BUDGET, "--no-enable-prefix-caching").ready()
        files = {r: live.bench_serve(server, folder, r, "--save-detailed") for r in RATES}
        logs = {rate: read_log(path, {}) for rate, path in files.items()}
    for seen, unseen in (RATES, RATES[::-1]):
        figures = errors(logs[seen], logs[unseen], Setup(slots=s.slots, kv_tokens=s.kv_tokens))
        rows.append((f"timed server, {unseen}/s", f"{seen}/s", *figures))
    print_table(("log", "fitted to", "mean TTFT", "mean e2e"), rows)
