"""Bode, Nyquist, step and controllability plots."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from softpid.analysis.controllability import Controllability
from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_steps import STEPS, Step, steps
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.locus import Locus
from softpid.analysis.lti.margins import Margins
from softpid.analysis.lti.zpk import ZpkSum
from softpid.analysis.open_loop import OpenLoop
from softpid.errors import log
from softpid.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    PlotPath,
    figure,
    label,
    thinned,
    time_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

MAX_LOOPS = 4
T = TypeVar("T")


def _first(loops: Mapping[str, T], option: str = "--loop") -> dict[str, T]:
    if len(loops) > MAX_LOOPS:
        log.warning("the plot shows the first %d; choose another with %s", MAX_LOOPS, option)
    return dict(list(loops.items())[:MAX_LOOPS])


def draw_plants(plants: Mapping[str, OpenLoop], seconds: bool, path: PlotPath) -> "Figure":
    """The step response and the Bode plot of each."""
    plants = _first(plants, "--plant NAME.INPUT")
    with figure(path, 10, 4.4 * len(plants)) as drawing:
        sheets = drawing.subfigures(len(plants), 1, squeeze=False)[:, 0]
        for sheet, (name, one) in zip(sheets, plants.items(), strict=True):
            title = label(f"{name or 'G'} = {one.plant.text(4)}")
            sheet.suptitle(title[:110], x=0.01, ha="left", fontweight="bold")
            axes = sheet.subplot_mosaic([["step", "gain"], ["step", "phase"]])
            _open_step(axes["step"], one, seconds)
            _open_bode(axes["gain"], axes["phase"], one.plant, seconds)
    return drawing


def _open_step(axes: "Axes", one: OpenLoop, seconds: bool) -> None:
    found, step = one.measures(), Step(one.time, one.output, one.output, one.output)
    end = 1.5 * step.settling_time if one.settles else one.time[-1] / (2 if one.ramps else 1)
    _trace(axes, step, "pv", end or one.time[-1], seconds, color=BLUE)
    axes.set_title("Output after a unit step")
    if gain := found["gain"]:
        axes.axhspan(0.95 * gain, 1.05 * gain, color=GREEN, alpha=0.15, lw=0, label="within 5%")
        axes.axhline(gain, color=GREY, lw=0.8, ls="--", label=f"final value {gain:.4g}")
        axes.legend(loc="best")


def _open_bode(gain: "Axes", phase: "Axes", plant: ZpkSum, seconds: bool) -> None:
    corners = [*map(abs, plant.corners)] or [1.0]
    high = min(30 * max(corners), 10 / plant.delay if plant.delay else math.inf)
    frequency = np.geomspace(min(corners) / 30, high, 3000)
    value = plant(np.asarray(frequency * (1e-9 + 1j), complex))
    degrees = np.degrees(np.unwrap(np.angle(value)))
    start = -90 * plant.integrators - 180 * (plant.steady_gain < 0)
    degrees -= 360 * round((degrees[0] - start) / 360)
    gain.loglog(frequency, np.abs(value), color=BLUE)
    gain.set(title="Bode", ylabel="amplitude ratio", xlim=frequency[[0, -1]])
    phase.semilogx(frequency, degrees, color=BLUE)
    phase.sharex(gain)
    phase.set(ylabel="phase, degrees", xlabel=_frequency_label(seconds))
    quarter = 90 if np.ptp(degrees) > 180 else 45
    phase.set_yticks(quarter * np.unique(np.round(degrees / quarter)))


def draw_loops(
    loops: Mapping[str, tuple[Process, Controllability | None]], seconds: bool, path: PlotPath
) -> "Figure":
    panels: list[tuple[str, Process | Controllability]] = []
    for name, (process, check) in _first(loops).items():
        panels += [(name, process)] if process.gains or not check else []
        panels += [(name, check)] if check else []
    heights = [6.0 if isinstance(subject, Process) else 3.8 for _, subject in panels]
    with figure(path, 10, sum(heights)) as drawing:
        sheets = drawing.subfigures(len(panels), 1, squeeze=False, height_ratios=heights)[:, 0]
        for sheet, (name, subject) in zip(sheets, panels, strict=True):
            if isinstance(subject, Process):
                _loop(sheet, label(name), subject, seconds)
            else:
                _controllability(sheet.subplots(), label(name), subject, seconds)
    return drawing


def _loop(sheet: "SubFigure", name: str, process: Process, seconds: bool) -> None:
    gains = process.gains or Gains(1.0, sign=process.sign)
    found, locus = process.limits(gains), process.robustness(gains)
    axes = sheet.subplot_mosaic([["gain", "nyquist"], ["phase", "step"]])
    verdict = "stable" if found.stable else "unstable"
    if found.stable:
        verdict += f", gain margin {found.gain_margin:.3g}, phase margin {found.phase_margin:.3g}°"
        verdict = f"{verdict}, Ms {found.ms:.3g}".replace("inf°", "∞").replace("inf", "∞")
    title = f"{name or 'The loop'}{'' if process.gains else ' with kc 1'}: {verdict}"
    sheet.suptitle(title, x=0.01, ha="left", fontweight="bold")
    _bode(axes["gain"], axes["phase"], locus, found, seconds)
    _nyquist(axes["nyquist"], locus, found)
    step = axes["step"]
    step.set_title("PV after a unit step")
    if not found.stable:
        step.text(0.5, 0.5, "It never settles.", ha="center", transform=step.transAxes)
        step.set(xticks=[], yticks=[])
        return
    responses = steps(process, gains, found.crossover)
    end = 1.3 * max(response.settling_time for response in responses.values())
    step.axhline(1, color=GREY, lw=0.8, ls="--")
    for kind, response in responses.items():
        _trace(step, response, "pv", end, seconds, label=f"of {kind}")
    step.legend(loc="best")


def _bode(gain: "Axes", phase: "Axes", locus: Locus, found: Margins, seconds: bool) -> None:
    marks = [w for w in (found.phase_crossover, *found.crossovers) if w and math.isfinite(w)]
    low = min(marks, default=locus.low) / 50
    high = min(max(marks, default=100 * locus.low) * (6 if locus.delay else 50), locus.high)
    frequency = np.geomspace(low, high, 1500)
    value = locus(frequency)
    degrees = np.degrees(np.unwrap(np.angle(value)))
    degrees -= 360 * (degrees[0] > 45)
    gain.loglog(frequency, np.abs(value), color=BLUE, label="loop, L")
    gain.loglog(frequency, 1 / np.abs(1 + value), color=ORANGE, lw=1.1, label="sensitivity, S")
    gain.loglog(frequency, np.abs(value / (1 + value)), color=GREEN, lw=1.1, label="closed loop, T")
    gain.axhline(1, color=GREY, lw=0.8)
    gain.set(title="Bode", ylabel="amplitude ratio", xlim=(low, high))
    gain.set_ylim(bottom=max(gain.get_ylim()[0], min(1e-3, np.abs(value).max() / 100)))
    gain.legend(loc="upper right")
    phase.semilogx(frequency, degrees, color=BLUE)
    phase.axhline(-180, color=GREY, lw=0.8)
    phase.sharex(gain)
    phase.set(ylabel="phase of L, degrees", xlabel=_frequency_label(seconds))
    top = 90 * math.ceil(degrees.max() / 90)
    bottom = 90 * math.floor(min(max(degrees.min(), top - 450), -200) / 90)
    phase.set(ylim=(bottom, top + 10), yticks=range(bottom, top + 1, 90))
    if found.phase_crossover and found.phase_crossover in marks:
        gain.vlines(found.phase_crossover, 1 / found.gain_margin, 1, color=RED, lw=2)
    if found.crossover:
        at = np.interp(found.crossover, frequency, degrees)
        phase.vlines(found.crossover, at - found.phase_margin, at, color=RED, lw=2)


def _nyquist(axes: "Axes", locus: Locus, found: Margins) -> None:
    shown = locus.frequency[locus.frequency > locus.low / 1000]
    value = locus(np.interp(np.arange(0, len(shown), 0.25), np.arange(len(shown)), shown))
    left = -min(max(2.4, 1.2 / (found.lower_gain_margin or 1), 1.2 / found.gain_margin), 12)
    circle = np.exp(1j * np.linspace(0, math.tau, 200))
    axes.plot(circle.real, circle.imag, color=GREY, lw=0.7, ls=":")
    axes.plot(value.real, -value.imag, color=BLUE, lw=0.8, alpha=0.3)
    axes.plot(value.real, value.imag, color=BLUE)
    if found.stable:
        near = circle / found.ms - 1
        axes.plot(near.real, near.imag, color=ORANGE, lw=1.1, label="radius 1/Ms")
        axes.legend(loc="upper right")
    axes.plot(-1, 0, "+", color=RED, ms=10, mew=2)
    axes.set(title="Nyquist", xlim=(left, -0.7 * left), ylim=(0.5 * left, -0.5 * left))
    axes.set(aspect="equal", xlabel="real", ylabel="imaginary")


def _trace(axes: "Axes", step: Step, signal: str, end: float, seconds: bool, **style: Any) -> None:
    unit, size = time_unit(end) if seconds else ("", 1.0)
    end = max(end, 10 * step.time[1])
    shown = step.time <= end
    time, values = np.r_[0, step.time[shown]], np.r_[0, getattr(step, signal)[shown]]
    if step.time[-1] < end:  # it has settled
        time, values = np.r_[time, end], np.r_[values, values[-1]]
    drawstyle = "steps-post" if signal == "out" and len(time) < 80 else "default"
    axes.plot(*thinned(time / size, values), drawstyle=drawstyle, **style)
    axes.set(xlim=(-0.02 * end / size, end / size), xlabel=f"time, {unit}" if unit else "time")


def _frequency_label(seconds: bool) -> str:
    return "frequency, rad/s" if seconds else "frequency, rad per unit of time"


def _controllability(axes: "Axes", name: str, check: Controllability, seconds: bool) -> None:
    found = check.report()
    both = {"ωd": found["disturbance_frequency"], "1/θ": found["feedback_limit"]}
    marks = {text: w for text, w in both.items() if w and math.isfinite(w)}
    known = [*marks.values(), check.grid[0] * 1e6]
    frequency = np.geomspace(min(known) / 20, max(known) * 8, 800)
    effect, upset = check.input_effect(frequency), check.disturbance_effect(frequency)
    axes.loglog(frequency, effect, color=BLUE, label="the input's full range, |G|")
    axes.loglog(frequency, upset, color=ORANGE, label="the disturbance, |Gd|")
    if found["saturates"]:
        floor = np.maximum(effect, 1)
        shade = axes.fill_between(frequency, floor, upset, where=list(upset > floor), color=RED)
        shade.set(alpha=0.2, linewidth=0, label="the input saturates")
    axes.axhline(1, color=GREY, lw=0.8)
    for text, w in marks.items():
        axes.axvline(w, color=GREY, lw=0.9, ls="--")
        axes.text(w, 0.97, f" {text} = {w:.3g}", va="top", transform=axes.get_xaxis_transform())
    axes.set(xlabel=_frequency_label(seconds), ylabel="effect, in allowed errors")
    axes.set(xlim=frequency[[0, -1]], ylim=(min(0.03, upset.max() / 10), None))
    axes.set_title(f"{name}: controllability" if name else "Controllability")
    axes.legend(loc="lower left")


def draw_tunings(
    loops: Mapping[str, tuple[Process, Mapping[str, Gains]]], seconds: bool, path: PlotPath
) -> "Figure":
    """Each stable tuning's PV and output, after a step of setpoint and of load."""
    loops = _first(loops)
    with figure(path, 10, 5.8 * len(loops)) as drawing:
        sheets = drawing.subfigures(len(loops), 1, squeeze=False)[:, 0]
        for sheet, (name, (process, tunings)) in zip(sheets, loops.items(), strict=True):
            found = {rule: process.margins(gains) for rule, gains in tunings.items()}
            runs = {
                rule: steps(process, gains, found[rule].crossover)
                for rule, gains in tunings.items()
                if found[rule].stable
            }
            axes = sheet.subplots(2, 2, sharex="col", height_ratios=(3, 2))
            for (pv, out), kind in zip(axes.T, STEPS, strict=True):
                end = 1.3 * float(np.median([run[kind].settling_time for run in runs.values()]))
                pv.axhline(kind == "setpoint", color=GREY, lw=0.8)
                for rule, run in runs.items():
                    style = {"color": "#999999", "ls": "--"} if rule == "configured" else {}
                    style |= {"ls": "-."} if rule == "imc" else {}  # it often lies on SIMC
                    text = f"{rule}, Ms {found[rule].ms:.2f}"
                    _trace(pv, run[kind], "pv", end, seconds, label=text, **style)
                    _trace(out, run[kind], "out", end, seconds, **style)
                title = f"a unit step of {kind}"
                pv.set(xlabel="", title=f"{label(name)}: {title}" if name else title.capitalize())
            axes[0, 0].set_ylabel("change of PV, % of range" if seconds else "change of PV")
            axes[1, 0].set_ylabel("change of output, %" if seconds else "change of output")
            sheet.legend(
                *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4
            )
    return drawing
