"""The figure of a scenario: its signals, their limits shaded, and the breaches marked."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from softpid import plotting
from softpid.blocks.keys import SignalName
from softpid.blocks.ports import GOOD
from softpid.config.model import Config
from softpid.simulation.plots import MAX_LOOPS
from softpid.testbench.judge import Band, Finding, Record, band
from softpid.testbench.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
MOST_POINTS = 1500


def svg_of(plan: Plan, record: Record, findings: Sequence[Finding], salt: str) -> str:
    """`salt` keeps the ids of one page's figures apart."""
    import matplotlib

    config = plan.config
    time, names = np.arange(config.ticks + 1.0) * config.tick, _panels(plan, findings)
    if not names:
        return ""
    with plotting.styled(9, 0.7 + 1.75 * len(names)) as drawing:
        panels = plotting.Panels(drawing, time, [1.0] * len(names), margin=0)
        unit = plotting.time_unit(time[-1])[1]
        for name, axes in zip(names, panels.axes, strict=True):
            loop = name.block if name.port == "pv" and name.block in config.scored else ""
            if f"{loop}.sp" in record.values:
                sp = record.values[f"{loop}.sp"]
                panels.draw(axes, time, sp, plotting.GREY, ls="--", lw=1, label="setpoint")
            is_good = record.qualities[name] == GOOD
            panels.draw(axes, time, np.where(is_good, record.values[name], np.nan), plotting.BLUE)
            panels.shade(axes, time, record.qualities[name] > GOOD, plotting.ORANGE, "not good")
            own = [
                (band(check, record, config.tick), check.once, finding)
                for check, finding in zip(plan.checks, findings, strict=True)
                if not check.is_score and _panel_of(check.subject, config) == name
            ]
            _draw_limits(axes, own, unit)
            axes.set_xlim(0, time[-1] / unit)
            axes.set_ylabel(plotting.label(config.scale(name).unit))
            axes.set_title(plotting.label(name), fontsize=10)
            plotting.legend_above(axes)
        text = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": salt}):
            drawing.savefig(
                text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
            )
    return "<svg" + text.getvalue().partition("<svg")[2]


def _panel_of(signal: SignalName, config: Config) -> SignalName:
    """What an external controller reads or gives is drawn under its name."""
    for name, external in list(config.external.items())[:MAX_LOOPS]:
        if name in list(config.scored)[:MAX_LOOPS] and signal in (external.pv, external.out):
            return SignalName(f"{name}.{'pv' if signal == external.pv else 'out'}")
    return signal


def _panels(plan: Plan, findings: Sequence[Finding]) -> list[SignalName]:
    loops = list(plan.config.scored)[:MAX_LOOPS]
    names = [SignalName(f"{loop}.{port}") for loop in loops for port in ("pv", "out")]
    failed_first = sorted(
        zip(plan.checks, findings, strict=True), key=lambda p: p[1].verdict != "fail"
    )
    names += [_panel_of(c.subject, plan.config) for c, _ in failed_first if not c.is_score]
    return list(dict.fromkeys(names))[:MOST_PANELS]


def _draw_limits(axes: "Axes", bands: Sequence[tuple[Band, bool, Finding]], unit: float) -> None:
    """What is not allowed is shaded; for a limit that must be met once, what is wanted."""
    ends = [*axes.get_ylim()]
    for seen, _, _ in bands:
        limits = np.concatenate([seen.low, seen.high])
        ends += [f(limits[np.isfinite(limits)], initial=ends[0]) for f in (np.min, np.max)]
    room = 0.08 * (max(ends) - min(ends))
    bottom, top = min(ends) - room, max(ends) + room
    for seen, once, finding in bands:
        some = np.unique(np.linspace(0, len(seen.time) - 1, MOST_POINTS).round().astype(int))
        x = seen.time[some] / unit
        low, high = (np.clip(limit[some], bottom, top) for limit in (seen.low, seen.high))
        colour, text = (plotting.GREEN, "to be reached") if once else (plotting.RED, "not allowed")
        for lower, upper in [(low, high)] if once else [(bottom, low), (high, top)]:
            if np.any(np.asarray(upper) > lower):
                area = axes.fill_between(x, lower, upper, color=colour, alpha=0.16, label=text)
                area.set_linewidth(0 if len(x) > 1 else 2)
        if finding.verdict == "fail":
            marked = np.flatnonzero(seen.breaches)
            marked = marked[:: max(len(marked) // MOST_POINTS, 1)]
            at = seen.time[marked] / unit, np.clip(seen.value[marked], bottom, top)
            axes.plot(*at, ".", color=plotting.RED, ms=3 if len(marked) > 20 else 8, label="breach")
    axes.set_ylim(bottom, top)
