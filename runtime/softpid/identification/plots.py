"""The figure of a fit: the output and its model, the residual, and each input."""

from pathlib import Path

import numpy as np

from softpid.identification.fitting import Fit
from softpid.plotting import BLUE, GREEN, GREY, ORANGE, RED, Panels, figure, label, legend_above
from softpid.trendfiles.trend import Trend


def plot_fit(
    trend: Trend, fit: Fit, origin: float, model: str, reliable: bool, path: str | Path
) -> None:
    output, *inputs = trend.series
    time, good = fit.record.time + origin, np.isfinite(output.samples)
    heights = [3.0, 1.1] + [1.1] * len(inputs)
    words = {"fopdt": "first-order", "sopdt": "second-order"}.get(model, model)
    title = f"{Path(trend.source).name}: {words} model, RMSE {fit.rmse:.3g}"
    with figure(path, 9, sum(heights) + 1.2) as drawing:
        drawing.suptitle(label(title if reliable else f"{title} (in doubt)"))
        panels = Panels(drawing, trend.time, heights)
        top, middle, *lower = panels.axes
        panels.draw(top, trend.time[good], output.samples[good], BLUE, lw=1, label="measured")
        panels.draw(top, time, fit.record.output - fit.residual, ORANGE, lw=1.8, label="model")
        if model == "tangent":
            shape, moves = fit.shapes[0], fit.record.inputs[0]
            ends = origin + moves.when[0] + shape.delay + np.array([0, shape.a1])
            levels = fit.weights[1] + np.array([0, fit.gains[0] * moves.level[0]])
            panels.draw(top, ends, levels, GREY, ls="--", lw=1.1, label="tangent")
        top.set_title(label(output.caption))
        legend_above(top)
        middle.axhline(0, color=GREY, lw=0.8)
        panels.draw(middle, time, fit.residual, GREEN, lw=0.8)
        middle.set_title("residual: measured less model", fontsize=9.5)
        for axes, series, shape, gain in zip(lower, inputs, fit.shapes, fit.gains, strict=True):
            panels.draw(axes, trend.time, series.held(), RED, drawstyle="steps-post")
            axes.set_title(label(series.caption), fontsize=9.5)
            axes.set_title(shape.text(float(gain)), loc="right", fontsize=9.5, color=GREY)
