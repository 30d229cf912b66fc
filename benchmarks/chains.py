"""G against the number of chains, with and without tempering, at equal time and at equal steps."""

from pathlib import Path
from statistics import fmean

from common import MODEL, arguments

import gpusa
from gpusa.cli import plots
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

CHAINS, QUEUES = (1, 4, 16, 64, 256), 16
# Equal steps stand for a device that runs all chains side by side.
CASES = {
    "64/8 in 50 ms": (64, 8, {"budget_ms": 50}),
    "1,024/16 in 100 ms": (1024, 16, {"budget_ms": 100}),
    "256/8, 50,000 steps each": (256, 8, {"steps": 50_000}),
}
LADDERS = {"independent": 1, "tempering": 4}


def curves(count, max_batch, effort, device):
    """{ladder: mean G over shortest first's, for each number of chains}."""

    def share(seed, *shape):
        settings = gpusa.Settings(*shape)
        given = synthetic.queue(count, max_batch, seed), MODEL, max_batch
        plan = gpusa.schedule(*given, seed=seed, settings=settings, device=device, **effort)
        return plan.g / gpusa.baselines.sjf(*given).g

    return {
        name: [fmean(share(seed, c, rungs) for seed in range(QUEUES)) for c in CHAINS]
        for name, rungs in LADDERS.items()
    }


if __name__ == "__main__":
    options = arguments(__doc__, out=Path("results"), device="cpu")
    results = {name: curves(*case, options.device) for name, case in CASES.items()}
    print_table(
        ["queue", "chains", *map(str, CHAINS)],
        (
            [case, ladder, *(f"{g:.3f}" for g in gs)]
            for case, lines in results.items()
            for ladder, gs in lines.items()
        ),
    )
    options.out.mkdir(exist_ok=True)
    with plots.panels(options.out / "chains.png", len(CASES)) as axes:
        for axis, (case, lines) in zip(axes, results.items(), strict=True):
            for ladder, gs in lines.items():
                axis.plot(CHAINS, gs, marker="o", label=ladder)
            axis.set(xscale="log", xlabel="chains", title=case)
            axis.set_xticks(CHAINS, map(str, CHAINS))
        axes[0].set_ylabel("G over shortest first's")
        axes[0].legend()
