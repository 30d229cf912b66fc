"""Today's GPUs under SLOs drawn at random: what the step rule earns, and what the search adds."""

import numpy as np
import scenarios
from common import arguments, geomean, in_parallel
from online import GOODPUT_WEIGHT, NO_SEARCH_OR_GUARD, ONE_CHAIN, RIVALS, goodput, run, variants

from gpusa import latency
from gpusa.cli.shell import print_table, say
from gpusa.online import Slo, parameters

PRESETS = [name for name in latency.PRESETS if name != latency.DEFAULT_PRESET]
POLICIES = {"no search": tuple(parameters.START)}
POLICIES |= {p: p for p in (NO_SEARCH_OR_GUARD, ONE_CHAIN, "anneal")}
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
        skips=tuple(rng.integers(500, 7000, 2).tolist()),
    )


def gains(scenario):
    """For each policy, (points of attainment, G) over the best rival's, at `qoserve`'s goodput."""
    usual = () if scenario.paced else (("token_budget", 1024),)
    rate = goodput(scenario, "qoserve", usual, 0.9, 5.0)
    rivals = [
        run(scenario, p, v, GOODPUT_WEIGHT, rate) for p in RIVALS for v in variants(scenario, p)
    ]
    attainment, g = (max(report[key] for report in rivals) for key in ("attainment", "g"))
    ours = [run(scenario, policy, (), GOODPUT_WEIGHT, rate) for policy in POLICIES.values()]
    figures = [(100 * (report["attainment"] - attainment), report["g"] / g) for report in ours]
    say(f"{scenario.name}, {rate:.2f} a second: {np.round(figures, 3).tolist()}")
    return figures


def cells(figures):
    """Of [scenarios, policies, 2]."""
    return [
        f"{points.mean():+.2f} / {geomean(g):.3f} ({(points < 0).sum()})"
        for points, g in figures.transpose(1, 2, 0)
    ]


if __name__ == "__main__":
    options = arguments(__doc__, "data", seed=0, mixes=";".join(MIXES))
    like, rng = scenarios.read(options.data)["bursts"], np.random.default_rng(options.seed)
    drawn = {mix: [draw(like, mix, preset, rng) for preset in PRESETS] for mix in MIXES}
    chosen = options.mixes.split(";")
    figures = np.array(in_parallel(gains, [case for mix in chosen for case in drawn[mix]]))
    groups = dict(zip(chosen, np.split(figures, len(chosen)), strict=True)) | {"all": figures}
    print("points of attainment / G over the best rival's (the engines on which fewer are met)")
    print_table(("SLOs", *POLICIES), ((mix, *cells(part)) for mix, part in groups.items()))
