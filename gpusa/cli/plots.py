"""Figures. matplotlib is an extra, so it loads only when one is asked for."""

import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpusa.cli.shared import check_writable
from gpusa.plan import Plan

if TYPE_CHECKING:
    from gpusa.simulation.capacity import Curve

FORMATS = ".png", ".svg", ".pdf"


def check(path: str | None) -> None:
    """Refuse before the work is done, not after."""
    if path is None:
        return
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError('--plot needs matplotlib: install the extra, as in pip install ".[plot]"')
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"{path}: a plot's name must end in {', '.join(FORMATS)}")
    check_writable(path)


@contextmanager
def panels(path: str | Path, count: int, **options: Any) -> Iterator[list[Any]]:
    """Axes side by side, saved to `path` on leaving."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(max(6.4, 4.4 * count), 3.9), layout="constrained")
        yield list(figure.subplots(1, count, squeeze=False, **options)[0])
        figure.savefig(path, dpi=110)


def timeline(path: str, plans: Mapping[str, Plan]) -> None:
    """A bar for each request, from its batch's start to its own finish."""
    with panels(path, len(plans), sharex=True, sharey=True) as axes:
        for axis, (name, plan) in zip(axes, plans.items(), strict=True):
            position, met = plan.priority.cpu().numpy(), plan.met.cpu().numpy()
            start, finish = (times.cpu().numpy() / 1e3 for times in (plan.start_ms, plan.finish_ms))
            width = min(6, max(0.5, 160 / max(len(met), 1)))
            for rows, colour, label in ((met, "tab:blue", "met"), (~met, "tab:orange", "missed")):
                bars = position[rows], start[rows], finish[rows]
                axis.hlines(*bars, colour, linewidth=width, label=f"{label} ({rows.sum()})")
            axis.set(title=f"{name}: G = {plan.g:.4g}", xlabel="seconds from now")
            for handle in axis.legend(loc="upper right").legend_handles:
                handle.set_linewidth(4)
        axes[0].set_ylabel("position in the plan")
        axes[0].invert_yaxis()


def against_load(path: str | Path, runs: Sequence[Mapping[str, Any]]) -> None:
    """Attainment and G of each policy, from `{"rate", "policies"}` for each rate."""
    runs = sorted(runs, key=lambda run: run["rate"])
    with panels(path, 2) as axes:
        for axis, key, label in zip(
            axes, ("attainment", "g"), ("attainment", "G (1/s)"), strict=True
        ):
            for name in runs[0]["policies"]:
                values = [run["policies"][name][key] for run in runs]
                axis.plot([run["rate"] for run in runs], values, marker="o", label=name)
            axis.set(xlabel="requests a second", ylabel=label)
        axes[0].set_ylim(0, 1.02)
        axes[0].legend()
        if all(report["g"] > 0 for run in runs for report in run["policies"].values()):
            axes[1].set_yscale("log")


def crossings(path: str, curves: Mapping[str, "Curve"], target: float, unit: str) -> None:
    """Attainment at the loads tried, with the target and the most that each policy takes."""
    with panels(path, 1) as (axis,):
        for name, curve in curves.items():
            loads, label = sorted(curve.points), f"{name}: {curve.goodput:.3g}"
            shares = [curve.points[load].attainment for load in loads]
            colour = axis.plot(loads, shares, marker=".", label=label)[0].get_color()
            if curve.goodput:
                axis.vlines(curve.goodput, 0, target, colour, linestyles=":")
                axis.plot(curve.goodput, target, "o", color=colour, fillstyle="none", markersize=9)
        axis.axhline(target, color="grey", linestyle="--", label=f"target: {100 * target:g}%")
        axis.set(xlabel=unit, ylabel="attainment", ylim=(0, 1.02))
        axis.set_xlim(0, 1.6 * max(curve.goodput for curve in curves.values()) or None)
        axis.legend(loc="lower left")


def against_chains(path: str, results: Sequence[Mapping[str, Any]], default_g: float) -> None:
    """Mean G with its range over seeds, a line for each ladder and exchange interval."""
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for row in results:
        ladder = f"{row['temperatures']} temperatures, exchange every {row['exchange_steps']}"
        lines.setdefault(ladder if row["temperatures"] > 1 else "independent chains", []).append(
            row
        )
    with panels(path, 1) as (axis,):
        for label, rows in lines.items():
            chains, mean, low, high = (
                [row[key] for row in rows] for key in ("chains", "g", "g_min", "g_max")
            )
            axis.plot(chains, mean, marker="o", label=label)
            axis.fill_between(chains, low, high, alpha=0.2)
        axis.axhline(default_g, color="grey", linestyle=":", label="built-in defaults")
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:g}")
        axis.set(xlabel="chains", ylabel="G (1/s)")
        axis.legend()
