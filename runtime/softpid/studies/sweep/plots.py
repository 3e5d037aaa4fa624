"""Draw a sweep: a curve for one varied path, and a heat map for two."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from softpid import plotting
from softpid.graph.arrays import Array, Indices, Mask
from softpid.plotting import PlotPath
from softpid.studies.sweep.space import Axis, Random, Space
from softpid.studies.sweep.summary import SweepSummary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_CELLS = 300  # along one side
_UNSTABLE_GREY = "#d9d9d9"


class _Cells:
    """One path's values, cut into the cells of the picture."""

    def __init__(self, path: str, axis: Axis, bins: int) -> None:
        self.path, self.log = path, bool(axis.log)
        forth, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        if isinstance(axis, Random) or axis.count > _MOST_CELLS:
            count = bins if isinstance(axis, Random) else _MOST_CELLS
            low, high = forth(axis.extremes)
            edges = np.linspace(low, high, count + 1)
            centres = (edges[1:] + edges[:-1]) / 2
        else:
            centres = forth(np.unique(axis.at(np.arange(axis.count))))
            gaps = np.diff(centres) if len(centres) > 1 else np.abs(centres) + 1
            edges = np.r_[
                centres[0] - gaps[0] / 2, centres + np.r_[gaps, gaps[-1]][: len(centres)] / 2
            ]
        self.centres, self.edges = back(centres), back(edges)

    def index(self, values: Array) -> Indices:
        return np.searchsorted(self.edges[1:-1], values)


def plot_sweep(
    title: str,
    sweep: SweepSummary,
    space: Space,
    score: NDArray[np.float32],
    unstable: Mask,
    path: PlotPath,
) -> "Figure":
    """Grid paths come before random ones. A cell sums up all the runs that fall in it."""
    moving = [p for p, axis in space.axes.items() if np.ptp(axis.extremes)] or [*space.axes]
    on_grid = [p for p in moving if p in space.grid]
    shown = (on_grid or moving)[:2]
    bins = int(np.clip((len(score) / 10) ** (1 / len(shown)), 4, 60))
    sides = [_Cells(p, space.axes[p], bins) for p in shown]
    shape = tuple(len(side.centres) for side in sides)
    runs, failed, total = np.zeros((3, *shape))
    lowest = np.full(shape, np.inf)
    for start in range(0, len(score), 2**18):
        part = slice(start, min(start + 2**18, len(score)))
        values = space.values(part.start, part.stop)
        cell = tuple(side.index(values[side.path]) for side in sides)
        np.add.at(runs, cell, 1)
        np.add.at(failed, cell, unstable[part])
        np.add.at(total, cell, np.where(unstable[part], 0, score[part]))
        np.minimum.at(lowest, cell, np.where(unstable[part], np.inf, score[part]))

    name, loops = sweep["score"], sweep["scored_loops"]
    name = name.upper() if name.startswith("i") else name.replace("_", " ")
    name += " of " + " + ".join(loops[:3]) + (" + ..." if len(loops) > 3 else "")
    is_random = len(space.grid) < len(space.axes)
    with np.errstate(invalid="ignore"):
        level = total / (runs - failed) if is_random else np.where(runs > failed, lowest, np.nan)
        share = failed / runs
    if runs.max() > 1:
        name += ", mean of stable runs" if is_random else ", lowest in each cell"
    with plotting.figure(path, 8, 5.2) as figure:
        axes = figure.subplots()
        draw = _curve if len(sides) == 1 else _heat_map
        draw(axes, sides, level, share, plotting.label(name))
        if best := (sweep["best_on_average"] if on_grid else None) or sweep["best"]:
            place = [best["values"][p] for p in shown] + [best["score"]]
            words = ", ".join(f"{p.rpartition('.')[2]} {best['values'][p]:.4g}" for p in shown)
            words = f"best {'run' if best is sweep['best'] else 'on average'}: {words}"
            (star,) = axes.plot(*place[:2], "*", ms=14, color=plotting.RED, mec="white")
            star.set(clip_on=False, label=plotting.label(words))
        axes.set_xlabel(plotting.label(shown[0]))
        axes.set_xscale("log" if sides[0].log else "linear")
        title += f": {sweep['runs']:,} runs, {sweep['unstable_share']:.1%} unstable"
        axes.set_title(plotting.label(title))
        plain_numbers(axes)
        figure.legend(loc="outside lower center", ncols=3)
    return figure


def _curve(axes: Axes, sides: list[_Cells], level: Array, share: Array, name: str) -> None:
    (side,) = sides
    axes.plot(side.centres, level, marker="o" if len(level) <= 40 else "", ms=4)
    if np.nansum(share):
        behind = axes.twinx()
        percent = 100 * np.nan_to_num(share)
        behind.stairs(percent, side.edges, fill=True, color=_UNSTABLE_GREY, label="unstable")
        behind.set(ylim=(0, 100), ylabel="unstable, %", zorder=axes.get_zorder() - 1)
        behind.grid(False)
        behind.yaxis.set_visible(not np.isin(share, (0, 1)).all())
        axes.patch.set_visible(False)
    axes.set_ylabel(name)
    if _is_wide(level):
        axes.set_yscale("log")


def _heat_map(axes: Axes, sides: list[_Cells], level: Array, share: Array, name: str) -> None:
    x, y = sides
    if np.isfinite(level).any():
        # Runs near the edge of stability score so badly that they would flatten all the rest.
        low, high = np.nanmin(level), np.nanpercentile(level, 95)
        norm = (LogNorm if _is_wide(level) and high > low else Normalize)(low, high)
        mesh = axes.pcolormesh(x.edges, y.edges, level.T, norm=norm, cmap="viridis_r")
        mesh.set_rasterized(True)
        plain_numbers(axes.figure.colorbar(mesh, label=name, extend="max").ax)
    if (share == 1).any():
        grey = ListedColormap([_UNSTABLE_GREY])
        axes.pcolormesh(x.edges, y.edges, np.where(share == 1, 1, np.nan).T, cmap=grey)
        axes.fill([], [], color=_UNSTABLE_GREY, label="unstable")
    if (mixed := (share > 0) & (share < 1)).any():
        i, j = np.nonzero(mixed)
        (dots,) = axes.plot(x.centres[i], y.centres[j], "o", color="white", mec="black", mew=0.3)
        dots.set(markersize=min(3, 150 / max(share.shape)), label="some runs unstable")
    axes.set(xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]], ylabel=plotting.label(y.path))
    axes.set_yscale("log" if y.log else "linear")
    axes.grid(False)


def _is_wide(level: Array) -> bool:
    finite = level[np.isfinite(level)]
    return bool(len(finite) and 0 < 5 * finite.min() < finite.max())


def plain_numbers(axes: Axes, *, sparse: bool = False) -> None:
    """Label logarithmic axes 1, 2, 5, 10, rather than in powers of ten."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            decades = np.ptp(np.log10(axis.get_view_interval())) * (2 if sparse else 1)
            steps = (1,) if decades > 4 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
