"""The figures of `identify` and `assess`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from softpid import plotting
from softpid.assessment.assess import saturated
from softpid.blocks.keys import show_duration
from softpid.graph.arrays import Array
from softpid.identification.fitting import Fit
from softpid.plotting import BLUE, GREEN, GREY, ORANGE, RED
from softpid.simulation.step_measures import StepResponse
from softpid.trendfiles.trend import Series, Trend

_HELD: dict[str, Any] = {"drawstyle": "steps-post"}
_LEGEND: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "ncols": 3}


def _name(series: Series) -> str:
    unit = f", {series.unit}" if series.unit and series.unit not in series.name else ""
    return plotting.label(series.name[-40:] + unit)


class _Panels:
    """Panels on one time axis."""

    def __init__(self, figure: Any, trend: Trend, heights: Sequence[float], title: str) -> None:
        self.axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        unit, self.seconds = plotting.time_unit(float(trend.time[-1] - trend.time[0]))
        self.axes[-1].set_xlabel(f"time, {unit}")
        for axes in self.axes:
            axes.margins(x=0.005)
        figure.suptitle(plotting.label(f"{Path(trend.source).name}: {title}"))

    def draw(self, panel: int, time: Array, values: Array, colour: str, **style: Any) -> None:
        self.axes[panel].plot(*plotting.thinned(time / self.seconds, values), color=colour, **style)


def plot_fit(
    trend: Trend, fit: Fit, origin: float, model: str, reliable: bool, path: str | Path
) -> None:
    output, *inputs = trend.series
    time, good = fit.record.time + origin, np.isfinite(output.samples)
    heights = [3.0, 1.1] + [1.1] * len(inputs)
    words = {"fopdt": "first-order", "sopdt": "second-order"}.get(model, model)
    title = f"{words} model, RMSE {fit.rmse:.3g}" + " (in doubt)" * (not reliable)
    with plotting.figure(path, 9, sum(heights) + 1.2) as figure:
        panels = _Panels(figure, trend, heights, title)
        top, middle, *lower = panels.axes
        panels.draw(0, trend.time[good], output.samples[good], BLUE, lw=1, label="measured")
        panels.draw(0, time, fit.record.output - fit.residual, ORANGE, lw=1.8, label="model")
        if model == "tangent":
            shape, moves = fit.shapes[0], fit.record.inputs[0]
            ends = origin + moves.when[0] + shape.delay + np.array([0, shape.a1])
            levels = fit.weights[1] + np.array([0, fit.gains[0] * moves.level[0]])
            panels.draw(0, ends, levels, GREY, ls="--", lw=1.1, label="tangent")
        top.set_title(_name(output))
        top.legend(**_LEGEND)
        middle.axhline(0, color=GREY, lw=0.8)
        panels.draw(1, time, fit.residual, GREEN, lw=0.8)
        middle.set_title("residual: measured less model", fontsize=9.5)
        for n, (axes, series) in enumerate(zip(lower, inputs, strict=True)):
            panels.draw(2 + n, trend.time, series.held(), RED, **_HELD)
            axes.set_title(_name(series), fontsize=9.5)
            text = fit.shapes[n].text(float(fit.gains[n]))
            axes.set_title(text, loc="right", fontsize=9.5, color=GREY)


def plot_loop(
    trend: Trend,
    steps: Sequence[StepResponse],
    limits: tuple[float, float],
    period: float | None,
    path: str | Path,
) -> None:
    measured, wanted, output = trend.series
    time, pv, sp = trend.time, measured.held(through_bad=False), wanted.held()
    title = f"oscillates every {show_duration(period)}" if period else "no sustained oscillation"
    with plotting.figure(path, 9, 6.6) as figure:
        panels = _Panels(figure, trend, [3.0, 1.2, 1.4], title)
        top, middle, bottom = panels.axes
        panels.draw(0, time, pv, BLUE, lw=1.1, label="PV")
        panels.draw(0, time, sp, GREY, ls="--", lw=1.1, label="setpoint", **_HELD)
        settled = [s.at + s.response_time for s in steps if s.response_time is not None]
        if settled:
            level = np.interp(settled, time, pv)
            marks = {"ls": "", "marker": "o", "ms": 5, "label": "settled within 5%"}
            panels.draw(0, np.array(settled), level, ORANGE, **marks)
        top.set_title(_name(measured))
        top.legend(**_LEGEND)
        middle.axhline(0, color=GREY, lw=0.8)
        panels.draw(1, time, sp - pv, GREEN, lw=0.8)
        middle.set_title("error: setpoint less PV", fontsize=9.5)
        panels.draw(2, time, output.held(), RED, lw=1.1, **_HELD)
        bottom.set_title(_name(output), fontsize=9.5)
        if (flag := saturated(output.held(), limits)).any():
            x, y = plotting.thinned(time / panels.seconds, flag * 1.0)
            shade = {"color": GREY, "alpha": 0.15, "lw": 0, "step": "post", "label": "at a limit"}
            bottom.fill_between(x, 0, y, transform=bottom.get_xaxis_transform(), **shade)
            bottom.legend(**_LEGEND)
