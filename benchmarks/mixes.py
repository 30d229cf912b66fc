"""Today's GPUs under SLOs drawn at random, each beside its best rival."""

import numpy as np
import scenarios
from common import arguments, geomean, in_parallel
from online import GOODPUT_WEIGHT, RIVALS, TARGET, best, run

from gpusa import latency
from gpusa.cli.shell import print_table, say
from gpusa.online import Slo
from gpusa.simulation.capacity import Curve, Point

PRESETS = [name for name in latency.PRESETS if name != latency.DEFAULT_PRESET]
# The SLOs of chat and of code: a TTFT and a TPOT, or an end-to-end one of so many decode steps.
STREAMED, CHAT_STEPS, CODE_STEPS = None, (1200, 3000), (250, 1500)
MIXES = {
    "chat alone": {"conv": STREAMED},
    "chat and code, streamed": {"conv": STREAMED, "code": STREAMED},
    "code end to end": {"conv": STREAMED, "code": CODE_STEPS},
    "the same, short of KV": {"conv": STREAMED, "code": CODE_STEPS},
    "chat end to end": {"conv": CHAT_STEPS, "code": STREAMED},
    "code alone, end to end": {"code": CODE_STEPS},
    "all end to end": {"conv": CHAT_STEPS, "code": CODE_STEPS},
}
TTFT_TOKENS, TPOT_STEPS, SHORT_KV = (9000, 90_000), (1.8, 6), (40_000, 120_000)


def draw(like, mix, preset, rng):
    """SLOs are in the engine's own times: of prefilling a token, and of a lone decode step."""

    def between(bounds):
        return float(np.exp(rng.uniform(*np.log(bounds))))

    def slo(steps):
        if steps:
            return Slo(e2e_ms=step_ms * between(steps))
        return Slo(ttft_ms=token_ms * between(TTFT_TOKENS), tpot_ms=step_ms * between(TPOT_STEPS))

    model = latency.resolve(preset)
    token_ms, step_ms = model.prefill[0] + model.prefill[2], model.decode[3]
    return like._replace(
        name=f"{mix}, {preset}",
        model=model,
        kv_tokens=round(between(SHORT_KV)) if "KV" in mix else latency.kv_tokens(preset),
        slos=tuple((kind, slo(steps)) for kind, steps in MIXES[mix].items()),
        skips=tuple(rng.integers(500, 2500, 1).tolist()),
    )


def gains(scenario):
    """At `qoserve`'s goodput: points of attainment above the best rival's, G over the best rival's
    and over FCFS's, and whether both of our runs are fair."""
    usual = () if scenario.paced else (("token_budget", 1024),)

    def measure(rate):
        report = run(scenario, "qoserve", usual, 1, rate)
        return Point(report["attainment"], report["longest_wait_ms"], report["fair"])

    rate = Curve(measure, TARGET).search(5.0).goodput
    attainment, g = (
        {policy: best(scenario, policy, 1, rate, key)[key] for policy in RIVALS}
        for key in ("attainment", "g")
    )
    keen, plain = (run(scenario, "anneal", (), weight, rate) for weight in (GOODPUT_WEIGHT, 1))
    points = 100 * (keen["attainment"] - max(attainment.values()))
    figures = points, plain["g"] / max(g.values()), plain["g"] / g["fcfs"]
    say(f"{scenario.name}, {rate:.2f} a second: {np.round(figures, 3).tolist()}")
    return *figures, keen["fair"] and plain["fair"]


def cells(figures):
    points, over_best, over_fcfs, fair = figures.T
    return (
        f"{points.mean():+.2f} ({points.min():+.2f})",
        *(f"{geomean(g):.3f} ({g.min():.3f})" for g in (over_best, over_fcfs)),
        int((fair == 0).sum()),
    )


if __name__ == "__main__":
    options = arguments(__doc__, "data", seed=0, mixes=";".join(MIXES))
    like, rng = scenarios.read(options.data)["bursts"], np.random.default_rng(options.seed)
    drawn = {mix: [draw(like, mix, preset, rng) for preset in PRESETS] for mix in MIXES}
    chosen = options.mixes.split(";")
    figures = np.array(in_parallel(gains, [case for mix in chosen for case in drawn[mix]]))
    groups = dict(zip(chosen, np.split(figures, len(chosen)), strict=True)) | {"all": figures}
    print("The mean of the engines, and the worst of them")
    header = "SLOs", "points of attainment", "G over the best rival's", "over FCFS's", "unfair"
    print_table(header, ((mix, *cells(part)) for mix, part in groups.items()))
