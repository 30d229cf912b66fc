"""G against time, beside everything else that a user might pick."""

from pathlib import Path
from statistics import median

import rivals
import torch
from common import MODEL, arguments, known_queues, timed

import gpusa
from gpusa import baselines
from gpusa.cli import plots
from gpusa.cli.shell import print_table
from gpusa.search import synthetic

BUDGETS_MS, SEEDS = (2, 10, 100, 1000), range(3)
SHOWN = "n64_b8", "n1024_b16", "n4096_b32"


def ours(device):
    def plan(queue, max_batch, budget_ms, seed):
        return gpusa.schedule(
            queue, MODEL, max_batch, budget_ms=budget_ms, seed=seed, device=device
        ).g

    return plan


METHODS = {
    "gpusa": ours("cpu"),
    **({"gpusa, GPU": ours("cuda")} if torch.cuda.is_available() else {}),
    "simanneal": rivals.simanneal_package,
    "CP-SAT": rivals.cp_sat,
}


def measure(queue, max_batch):
    """{method: [(ms, G over shortest first's)]}. No method gets less time than gpusa took."""
    plain = baselines.sjf(queue, MODEL, max_batch).g
    curves = {name: [] for name in METHODS}
    for budget in BUDGETS_MS:
        took = max(
            budget,
            median(
                timed(METHODS["gpusa"], queue, max_batch, budget, 0)[1]
                for _ in range(1 if budget > 100 else 3)
            ),
        )
        for name, method in METHODS.items():
            ms = budget if name.startswith("gpusa") else took
            found = [
                method(queue, max_batch, ms, seed)
                for seed in SEEDS[: 1 if name == "CP-SAT" else None]
            ]
            curves[name].append((took, None if None in found else median(found) / plain))
    plan, ms = timed(baselines.classic, queue, MODEL, max_batch)
    return curves | {"classic": [(ms, plan.g / plain)]}


def draw(path, results, fcfs):
    with plots.panels(path, len(SHOWN), sharey=True) as axes:
        for axis, name in zip(axes, SHOWN, strict=True):
            for method, curve in results[name].items():
                points = [point for point in curve if point[1]]
                axis.plot(
                    *as_columns(points),
                    marker="o",
                    label=method,
                    linewidth=3 if method == "gpusa" else 1.3,
                )
            axis.axhline(1, color="grey", linestyle=":", label="shortest first")
            count, max_batch = (int(part[1:]) for part in name.split("_"))
            title = f"{count:,} requests, batches of {max_batch} (FCFS: {fcfs[name]:.2f})"
            axis.set(xscale="log", xlabel="milliseconds", title=title, ylim=(0.97, None))
        axes[0].set(ylabel="G over shortest first's", ylim=(0.97, 1.25))
        axes[1].legend(loc="upper left", fontsize=9, ncols=2)


def as_columns(points):
    return [ms for ms, _ in points], [g for _, g in points]


if __name__ == "__main__":
    options = arguments(__doc__, "queues", out=Path("results"))
    cases = [known[:3] for known in known_queues(options.queues)]
    cases += [(f"generated {count:,}", synthetic.queue(count, 32), 32) for count in (16_384,)]
    METHODS["gpusa"](*cases[0][1:], 1, 0)
    results = {name: measure(queue, max_batch) for name, queue, max_batch in cases}

    def cell(curve):
        return " / ".join("-" if g is None else f"{g:.3f}" for _, g in curve)

    print(f"G over shortest first's at {' / '.join(map(str, BUDGETS_MS))} ms; - is no answer")
    print_table(
        ["queue", *METHODS, "classic"],
        (
            [
                name,
                *(cell(curves[m]) for m in METHODS),
                *([f"{g:.3f} in {ms:.0f} ms" for ms, g in curves.get("classic", [])] or "-"),
            ]
            for name, curves in results.items()
        ),
    )
    ahead = [
        f"{method} on {name} at {ms:.0f} ms by {g / own - 1:.2%}"
        for name, curves in results.items()
        for method in list(METHODS)[-2:]
        for (ms, g), (_, own) in zip(curves[method], curves["gpusa"], strict=True)
        if g and g > own * (1 + 1e-9)
    ]
    print("ahead of gpusa:", "; ".join(ahead) or "none")
    options.out.mkdir(exist_ok=True)
    fcfs = {
        name: baselines.fcfs(q, MODEL, b).g / baselines.sjf(q, MODEL, b).g for name, q, b in cases
    }
    draw(options.out / "peers.png", results, fcfs)
