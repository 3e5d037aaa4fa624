"""Draw a sample-rate study: for each loop, its error, robustness and effort against the tick."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from softpid import plotting
from softpid.graph.arrays import Array
from softpid.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, PlotPath
from softpid.studies.rates.loop_study import LoopStudy, variant, verdict
from softpid.studies.sweep.plots import plain_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_LOOPS = 6
# The title, the factor to its unit, and how many times the continuous limit is still in view.
_PANELS = {
    "iae": ("IAE of the true output", 1, 2.5),
    "ms": ("Peak sensitivity, Ms", 1, 3),
    "overshoot": ("Overshoot, %", 100, math.inf),
    "phase_margin": ("Phase margin, °", 1, math.inf),
    "travel": ("Valve travel, %", 1, 4),
}


def plot_rates(study: Mapping[str, LoopStudy], cost: float, rule: str, path: PlotPath) -> "Figure":
    loops = list(study.items())[:MOST_LOOPS]
    with plotting.figure(path, 10, 0.5 + 4.8 * len(loops)) as figure:
        legend: dict[str, Artist] = {}
        sheets = figure.subfigures(len(loops), squeeze=False)[:, 0]
        for sheet, (name, loop) in zip(sheets, loops, strict=True):
            title = plotting.label(f"{name}: {verdict(loop, cost)}")
            sheet.suptitle(title, x=0.01, ha="left", fontweight="bold")
            second = "phase_margin" if loop["continuous"]["overshoot"] is None else "overshoot"
            mosaic = [["iae", "iae", "ms", "ms"], ["iae", "iae", second, "travel"]]
            for key, axes in sheet.subplot_mosaic(mosaic).items():
                _panel(axes, key, loop, cost, rule)
                handles, labels = axes.get_legend_handles_labels()
                legend |= dict(zip(labels, handles, strict=True))
        figure.legend(handles=[*legend.values()], loc="outside lower center", ncols=4)
    return figure


def _panel(axes: Axes, key: str, loop: LoopStudy, cost: float, rule: str) -> None:
    title, factor, reach = _PANELS[key]
    rows = loop["rows"]
    ticks = [row["tick"] for row in rows]

    def series(name: str | None) -> Array:
        cells = [variant(row, name) if name else row for row in rows]
        stable = [cell.get("stable", row["stable"]) for cell, row in zip(cells, rows, strict=True)]
        values, ms = (np.array([cell.get(k) for cell in cells], float) for k in (key, "ms"))
        if key == "overshoot":  # a response that never settles has no final value to exceed
            values[ms >= 10] = np.nan
        return factor * np.where(np.array(stable), values, np.nan)

    size = 4 if key == "iae" else 2.5
    axes.plot(ticks, series(None), "o-", color=BLUE, label="tuning fixed", zorder=3, ms=size)
    for name, style, colour, label in (
        ("retuned", "s-", ORANGE, f"retuned for each tick ({rule})"),
        ("half_tick", "--", PURPLE, "continuous, half a tick late"),
        ("any_timing", "-", SKY, "fixed, upsets at any time"),
        ("without_link", "o:", BLUE, "fixed, on a perfect link"),
    ):
        if np.isfinite(values := series(name)).any():
            face = "white" if name == "without_link" else colour
            axes.plot(ticks, values, style, color=colour, label=label, ms=size, mfc=face)
    if key == "iae" and (least := loop["continuous"].get("iae")):
        costs = np.array([row["worst_cost"] for row in loop["rows"]], float)
        axes.plot(
            ticks, least * (1 + costs), ":", color=SKY, label="fixed, upsets at the worst time"
        )
    low, high = axes.get_ylim()
    if isinstance(limit := loop["continuous"].get(key), float) and math.isfinite(limit):
        axes.axhline(factor * limit, color=GREY, lw=1, label="continuous limit")
        low, high = axes.get_ylim()
        if key == "iae":
            allowed = f"up to {100 * cost:g}% more IAE"
            axes.axhspan(limit, limit * (1 + cost), color=GREEN, alpha=0.15, lw=0, label=allowed)
            low, high = axes.get_ylim()
            reach += cost
        if limit > 0:  # near the stable limit, scores grow without bound
            lines = np.concatenate([line.get_ydata() for line in axes.get_lines()])
            first = np.nan_to_num([series(None)[0], series("retuned")[0]]).max()
            high = min(high, max(reach * factor * limit, 1.5 * first))
            low = np.nanmin(lines) - 0.05 * (high - np.nanmin(lines))
    axes.set(xscale="log", ylim=(low, high), xlabel="tick, s", title=title)
    left, right = min(ticks) / 1.2, max(ticks) * 1.2
    if loop["recommended_tick"]:
        axes.axvline(loop["recommended_tick"], color=GREEN, label="recommended tick")
    if loop["max_stable_tick"] < right:
        start = max(loop["max_stable_tick"], left)
        axes.axvspan(start, right, color=RED, alpha=0.12, lw=0, label="unstable if not retuned")
    axes.set_xlim(left, right)
    plain_numbers(axes, sparse=key not in ("iae", "ms"))
