"""The whole roll-out on the timed server: observe, fit, predict, switch with no restart, and
measure. Needs vLLM's environment."""

import json
import subprocess
import sys
import time

import live
from common import arguments
from live import servers

from gpusa.cli.shell import print_table

PRESET = "llama-70b-4xh100"
SLOS = "--slo", "chat:ttft=1000,tpot=30", "--slo", "code:e2e=5000"
LIMITS = "--max-num-seqs", 128, "--max-num-batched-tokens", 8192
CACHE = "--block-size", 32, "--num-gpu-blocks-override", 14_500


def gpusa(*words):
    command = [sys.executable, "-m", "gpusa", *map(str, words), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    given = arguments(__doc__, requests=600, rate=12.5, weight=8.0)
    load = *SLOS, "--requests", given.requests, "--rate", given.rate
    with live.workshop() as (_, folder):
        file, log, model = folder / "gpusa.json", folder / "requests.jsonl", folder / "fit.json"
        file.write_text(json.dumps({"mode": "observe", "attainment_weight": given.weight}))
        settings, flags = {"config_file": str(file), "request_log": str(log)}, LIMITS + CACHE
        with servers.timed_server(
            folder, folder / "log", {"model": PRESET}, *servers.HOOK, *flags, gpusa=settings
        ) as server:
            gpusa("replay", server.ready().planning().url, "--requests", 4)  # the first are slow
            time.sleep(1)
            log.write_text("")
            measured = {"fcfs": gpusa("replay", server.url, *load)["policies"]["live"]}
            time.sleep(1)
            gpusa("fit", log, "--out", model)
            predicted = gpusa("simulate", log, "--model", model, "--config", file)["policies"]
            file.write_text(json.dumps({"mode": "plan", "attainment_weight": given.weight}))
            servers.wait_for(lambda: server.metric("gpusa_mode", 'mode="plan"'))
            measured["anneal"] = gpusa("replay", server.url, *load)["policies"]["live"]
    print_table(
        ("mode", "attainment predicted", "live", "mean e2e predicted (s)", "live"),
        (
            (
                mode,
                *(f"{side[name]['attainment']:.1%}" for side in (predicted, measured)),
                *(f"{side[name]['mean_e2e_ms'] / 1000:.2f}" for side in (predicted, measured)),
            )
            for mode, name in (("observe", "fcfs"), ("plan", "anneal"))
        ),
    )
