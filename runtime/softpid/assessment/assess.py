"""How well a loop did, from its recorded PV, setpoint and output."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np

from softpid.assessment.oscillation import amplitude_at, find_irregular, find_oscillation
from softpid.assessment.setpoint_steps import find_steps
from softpid.errors import InputError, counted, show_duration
from softpid.graph.arrays import Array, Mask
from softpid.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Panels,
    PlotPath,
    figure,
    label,
    legend_above,
)
from softpid.step_measures import StepResponse, noise_level
from softpid.trendfiles.read_options import Column, ReadingKeys
from softpid.trendfiles.trend import Series, Source, Trend, read_trend, usual_step
from softpid.viewing import Rows, Viewed, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_LEAST_SWING = 1e-5  # of a signal's size; less is rounding
_FROM_SETPOINT = "The setpoint swings with it, so look at what sets the setpoint before retuning."
_FROM_THE_LOOP = (
    "That does not come from the setpoint: look for too much gain or integral action, a sticking "
    "valve, or another loop that swings."
)


@dataclass(frozen=True, repr=False)
class Assessment(Viewed):
    """Errors are in the PV's units, travel in the output's, and times in seconds."""

    ie: float
    iae: float
    ise: float
    itae: float
    mean_absolute_error: float
    travel: float
    reversals: int
    time_saturated: float
    time_scored: float  # with a good PV and setpoint
    oscillating: bool
    period: float | None
    amplitude: float | None
    from_setpoint: bool | None
    steps: list[StepResponse]
    summary: list[str]
    _trend: Trend = field(repr=False)
    _at_limit: Mask = field(repr=False)

    def to_dict(self) -> dict[str, object]:
        """What `softpid assess --json` prints."""
        shown = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return shown | {"steps": list(map(asdict, self.steps)), "read": self._trend.to_dict()}

    def _view(self) -> tuple[str, Rows]:
        return " ".join(self.summary), [scalars(vars(self))]

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw the PV, setpoint, error and output. A `path` saves it too."""
        trend, period = self._trend, self.period
        measured, wanted, output = trend.series
        time, pv, sp = trend.time, measured.held(through_bad=False), wanted.held()
        news = f"oscillates every {show_duration(period)}" if period else "no sustained oscillation"
        with figure(path, 9, 6.6) as drawing:
            drawing.suptitle(label(f"{Path(trend.source).name}: {news}"))
            panels = Panels(drawing, time, [3.0, 1.2, 1.4])
            top, middle, bottom = panels.axes
            panels.draw(top, time, pv, BLUE, lw=1.1, label="PV")
            panels.draw(
                top, time, sp, GREY, ls="--", lw=1.1, label="setpoint", drawstyle="steps-post"
            )
            settled = [s.at + s.response_time for s in self.steps if s.response_time is not None]
            if settled:
                x, y = np.array(settled), np.interp(settled, time, pv)
                panels.draw(top, x, y, ORANGE, ls="", marker="o", ms=5, label="settled within 5%")
            top.set_title(label(measured.caption))
            legend_above(top)
            middle.axhline(0, color=GREY, lw=0.8)
            panels.draw(middle, time, sp - pv, GREEN, lw=0.8)
            middle.set_title("error: setpoint less PV", fontsize=9.5)
            panels.draw(bottom, time, output.held(), RED, lw=1.1, drawstyle="steps-post")
            bottom.set_title(label(output.caption), fontsize=9.5)
            if self._at_limit.any():
                panels.shade(bottom, time, self._at_limit, GREY, "at a limit")
                legend_above(bottom)
        return drawing


def assess(
    file: Source,
    *,
    pv: Column,
    sp: Column | None = None,
    out: Column,
    limits: tuple[float, float] = (0.0, 100.0),
    **reading: Unpack[ReadingKeys],
) -> Assessment:
    """Score a recorded loop. `limits` are the output's; `reading` takes the reader's options.

    Without `sp`, errors are counted from the PV's median.

    For example:

        print(softpid.assess("trend.csv", pv="TIC101.pv", sp="TIC101.sp", out="TIC101.out"))
    """
    if len(limits) != 2 or not -math.inf < limits[0] < limits[1] < math.inf:
        raise InputError("--limits must run from low to high, as in 0:100")
    trend = read_trend(file, [pv, out] if sp is None else [pv, sp, out], **reading)
    if sp is None:
        middle = float(np.nanmedian(trend.series[0].held()))
        trend.series.insert(1, Series("its median", "", np.full(len(trend.time), middle)))
        trend.warn(f"with no setpoint, errors are counted from the PV's median, {middle:.6g}")
    measured, setpoint, output = trend.series
    trend.warn_of_spikes(measured, "the scores include")
    error = setpoint.held() - measured.held(through_bad=False)
    # As in a simulation, each row counts until the next.
    widths = np.diff(trend.time, append=trend.time[-1])
    good = np.isfinite(error)
    scored = float(widths[good].sum())
    if not scored:
        raise trend.error(f"{measured.name} and {setpoint.name} are never known at the same time")
    size, width, since = np.abs(error[good]), widths[good], trend.time[good] - trend.time[0]
    position = output.held()
    moves = np.diff(position[np.isfinite(position)])
    low, high = limits
    margin = 1e-6 * (high - low)
    at_limit = (position <= low + margin) | (position >= high - margin)

    time, (even_pv, even_sp) = _evenly(trend)
    period, amplitude, from_setpoint = _swing(even_pv, even_sp, float(time[1] - time[0]))
    result = Assessment(
        ie=float(error[good] @ width),
        iae=float(size @ width),
        ise=float(size**2 @ width),
        itae=float((since * size) @ width),
        mean_absolute_error=float(size @ width) / scored,
        travel=float(np.abs(moves).sum()),
        reversals=_reversals(moves[moves != 0], _LEAST_SWING * (high - low)),
        time_saturated=float(widths[at_limit].sum()),
        time_scored=scored,
        oscillating=period is not None,
        period=period,
        amplitude=amplitude,
        from_setpoint=None if sp is None else from_setpoint,
        steps=[] if sp is None else find_steps(time, even_sp, even_pv),
        summary=[],
        _trend=trend,
        _at_limit=at_limit,
    )
    result.summary.extend(_summary(result, even_pv, even_sp, limits, sp is not None))
    return result


def _reversals(moves: Array, least: float) -> int:
    strokes = np.add.reduceat(moves, np.flatnonzero(np.diff(np.sign(moves), prepend=0)))
    return int(np.count_nonzero(np.diff(np.sign(strokes[np.abs(strokes) > least]))))


def _evenly(trend: Trend) -> tuple[Array, list[Array]]:
    """The PV and setpoint at even times, from when both are known."""
    signals = [series.held() for series in trend.series[:2]]
    first = max(int(np.argmax(np.isfinite(values))) for values in signals)
    time, signals = trend.time[first:], [values[first:] for values in signals]
    sampled = time[~np.isnan(trend.series[0].cells[first:])]
    dt = usual_step(sampled if np.ptp(sampled if len(sampled) else time[:1]) else time)
    if np.all(np.abs(np.diff(time) - dt) < 0.5 * dt):
        return time, signals
    count = max(min(round((time[-1] - time[0]) / dt) + 1, 10 * len(time)), 2)
    even = np.linspace(time[0], time[-1], count)
    rows = np.searchsorted(time, even + 1e-6 * dt, "right") - 1
    return even, [values[rows] for values in signals]


def _swing(pv: Array, sp: Array, dt: float) -> tuple[float, float, bool] | tuple[None, None, None]:
    """The period and amplitude of an oscillation, and whether it comes from the setpoint."""
    least = _LEAST_SWING * float(np.abs(pv).max())
    found = find_oscillation(sp - pv, least) or find_oscillation(pv, least)
    if not found and (found := find_irregular(sp - pv, least)) and found.amplitude:
        return found.period * dt, found.amplitude, bool(sp.std() > 0.7 * pv.std())
    if not found:
        return None, None, None
    own, asked = (amplitude_at(values[found.rows], found.period) for values in (pv, sp))
    # A setpoint that steps once has some of every period, so it must swing regularly itself.
    echo = find_oscillation(sp[found.rows], least)
    cycles = echo.period / found.period if echo else 0
    from_setpoint = asked > 0.7 * own or (asked > 0.2 * own and 0.8 < cycles < 1.25)
    return found.period * dt, own, from_setpoint


def _summary(
    result: Assessment, pv: Array, sp: Array, limits: tuple[float, float], has_setpoint: bool
) -> list[str]:
    trend = result._trend
    unit = f" {trend.series[0].unit}".rstrip()
    span, mean = trend.span, result.ie / result.time_scored
    aim = "its setpoint" if has_setpoint else "its median"
    lines = [f"The PV was {result.mean_absolute_error:.3g}{unit} from {aim} on average"]
    if abs(mean) > 0.8 * result.mean_absolute_error:
        lines[0] += f", mostly {'below' if mean > 0 else 'above'} it"
    elif result.mean_absolute_error < 1.2 * noise_level(pv):
        lines[0] += ", which is about its noise"
    lines[0] += "."

    if result.period is None:
        lines.append("There is no sustained oscillation.")
    else:
        size, period = f"±{result.amplitude:.3g}{unit}", show_duration(result.period)
        advice = _FROM_SETPOINT if result.from_setpoint else _FROM_THE_LOOP
        advice = advice if has_setpoint else "Give --sp to see whether the setpoint causes it."
        lines.append(f"It oscillates by {size} with a period of {period}. {advice}")
    if np.mean(np.diff(sp) != 0) > 0.5 and not result.from_setpoint and sp.std() > 0.5 * pv.std():
        lines.append("The setpoint moves all the time, and is behind much of the PV's movement.")
    if result.steps:
        lines.append(_largest_step(result.steps))

    position = trend.series[2].held()
    low, high = float(np.nanmin(position)), float(np.nanmax(position))
    if low == high:
        lines.append(f"The output stayed at {low:g}: the loop may be in manual, or at a limit.")
    else:
        lines.append(
            f"The output travelled {result.travel:.4g} between {low:.4g} and {high:.4g}, with "
            f"{counted(result.reversals, 'reversal')}."
        )
    margin = 0.1 * (limits[1] - limits[0])
    if low < limits[0] - margin or high > limits[1] + margin or (high <= 1 and limits[1] == 100):
        lines.append(
            f"Time saturated assumes limits of {limits[0]:g} and {limits[1]:g}; "
            "if the output has others, give --limits."
        )
    elif result.time_saturated:
        spent = result.time_saturated
        hint = "; no tuning helps while it is there" if spent > 0.1 * span else ""
        share = f"{spent / span:.1%} of the time"
        lines.append(f"It was at a limit for {show_duration(spent)}, {share}{hint}.")
    if result.time_scored < 0.999 * span:
        missing = show_duration(span - result.time_scored)
        lines.append(f"For {missing} the PV or setpoint was bad or unknown, and is not scored.")
    return lines


def _largest_step(steps: list[StepResponse]) -> str:
    step = max(steps, key=lambda step: abs(step.size))
    which = f"The largest of {len(steps)} setpoint steps" if len(steps) > 1 else "The setpoint step"
    which += f", {step.size:+.4g} at {show_duration(step.at)},"
    if step.overshoot is None:
        return f"{which} did not move the PV clear of its noise."
    shape = f"overshot by {step.overshoot:.0%}" if step.overshoot >= 0.005 else "did not overshoot"
    if step.response_time is None:
        return f"{which} {shape}, and was not seen to settle."
    return f"{which} {shape}, and settled within 5% in {show_duration(step.response_time)}."
