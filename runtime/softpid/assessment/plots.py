"""The figure of a recorded loop: its PV and setpoint, the error, and the output."""

from pathlib import Path

import numpy as np

from softpid.blocks.keys import show_duration
from softpid.graph.arrays import Mask
from softpid.plotting import BLUE, GREEN, GREY, ORANGE, RED, Panels, figure, label, legend_above
from softpid.simulation.step_measures import StepResponse
from softpid.trendfiles.trend import Trend


def plot_loop(
    trend: Trend, steps: list[StepResponse], at_limit: Mask, period: float | None, path: str | Path
) -> None:
    measured, wanted, output = trend.series
    time, pv, sp = trend.time, measured.held(through_bad=False), wanted.held()
    title = f"oscillates every {show_duration(period)}" if period else "no sustained oscillation"
    with figure(path, 9, 6.6) as drawing:
        drawing.suptitle(label(f"{Path(trend.source).name}: {title}"))
        panels = Panels(drawing, time, [3.0, 1.2, 1.4])
        top, middle, bottom = panels.axes
        panels.draw(top, time, pv, BLUE, lw=1.1, label="PV")
        panels.draw(top, time, sp, GREY, ls="--", lw=1.1, label="setpoint", drawstyle="steps-post")
        settled = np.array([s.at + s.response_time for s in steps if s.response_time is not None])
        if len(settled):
            y = np.interp(settled, time, pv)
            panels.draw(top, settled, y, ORANGE, ls="", marker="o", ms=5, label="settled within 5%")
        top.set_title(label(measured.caption))
        legend_above(top)
        middle.axhline(0, color=GREY, lw=0.8)
        panels.draw(middle, time, sp - pv, GREEN, lw=0.8)
        middle.set_title("error: setpoint less PV", fontsize=9.5)
        panels.draw(bottom, time, output.held(), RED, lw=1.1, drawstyle="steps-post")
        bottom.set_title(label(output.caption), fontsize=9.5)
        if at_limit.any():
            panels.shade(bottom, time, at_limit, GREY, "at a limit")
            legend_above(bottom)
