"""The figure of a run: each loop's PV and output, and the plants that no loop shows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from softpid.blocks.keys import SignalName
from softpid.blocks.tables import lookup
from softpid.config.model import Config
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SKY,
    Panels,
    PlotPath,
    figure,
    label,
    legend_above,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_LOOPS = 4
MAX_OTHERS = 4
_SHADES = (("mode", GREY, "not in auto"), ("tripped", ORANGE, "tripped"))


def _others(config: Config) -> list[str]:
    """Plant outputs that no loop measures, and plant inputs that events or blocks move."""
    measured = {lookup(loop, "pv") for loop in config.scored.values()}
    moved = {f"{c.block}.{c.key.removeprefix('inputs.')}" for c in config.changes}
    names = []
    for name, plant in config.plant.items():
        is_measured = any(f"{name}.{port}" in measured for port in plant.ports)
        for port in plant.ports:
            wire = plant.inputs.get(port)
            by_block = isinstance(wire, SignalName) and wire.block in config.block
            if f"{name}.{port}" in moved or by_block or (wire is None and not is_measured):
                names.append(f"{name}.{port}")
    return names[:MAX_OTHERS]


def plotted_signals(config: Config) -> list[str]:
    loops = list(config.scored.items())[:MAX_LOOPS]
    ports = ("sp", "pv", "pv_true", "out", "mode", "quality", "tripped")
    return [f"{k}.{p}" for k, loop in loops for p in ports if p in loop.ports] + _others(config)


def plot_run(config: Config, time: Array, signals: Mapping[str, Array], path: PlotPath) -> "Figure":
    needed = ("sp", "pv", "out", "quality")
    kept = [k for k in config.scored if all(f"{k}.{port}" in signals for port in needed)]
    loops = kept[:MAX_LOOPS]
    others = [name for name in _others(config) if name in signals]
    others = others if loops else others or list(signals)[:MAX_OTHERS]
    if not (loops or others):
        raise InputError("there is nothing to plot, as no signals were kept; leave out signals=()")
    heights = [2.0, 1.2] * len(loops) + [1.2 if loops else 2.0] * len(others)
    left_out = len(config.scored) - len(loops)
    with figure(path, 9, 1.15 * sum(heights) + 1) as drawing:
        drawing.suptitle(f"{config.name} (and {left_out} more loops)" if left_out else config.name)
        panels = Panels(drawing, time, heights, margin=0)
        rows = iter(panels.axes)
        for name in loops:
            top, bottom, loop = next(rows), next(rows), config.scored[name]
            sp, pv, out = (signals[f"{name}.{port}"] for port in ("sp", "pv", "out"))
            panels.draw(
                top, time, sp, GREY, ls="--", lw=1.1, label="setpoint", drawstyle="steps-post"
            )
            panels.draw(top, time, pv, BLUE, label="PV")
            panels.draw(bottom, time, out, RED, drawstyle="steps-post")
            panels.shade(top, time, signals[f"{name}.quality"] != 0, RED, "PV not good")
            true = signals.get(f"{name}.pv_true", pv)
            if abs(true - pv).max() > 0.2 * np.ptp(true) > 0:
                panels.draw(top, time, true, SKY, lw=1, zorder=1, label="true value")
            for port, colour, text in _SHADES:
                if f"{name}.{port}" in signals:
                    panels.shade(bottom, time, signals[f"{name}.{port}"] != 0, colour, text)
            if bottom.get_legend_handles_labels()[0]:
                bottom.legend(ncols=2)
            top.set_title(label(f"{name}  {loop.description}"))
            top.set_ylabel(label(config.scale(f"{name}.pv").unit or "PV"))
            legend_above(top)
            bottom.set_ylabel(f"output, {config.scale(f'{name}.out').unit}".rstrip(", "))
        for name, axes in zip(others, rows, strict=True):
            panels.draw(axes, time, signals[name], GREEN)
            axes.set_title(name, fontsize=9.5)
    return drawing
