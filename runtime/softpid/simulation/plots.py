"""The figure of a run: each loop's PV and output, and the plants that no loop shows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from softpid import plotting
from softpid.blocks.keys import SignalName
from softpid.config.model import Config
from softpid.graph.arrays import Array

MAX_LOOPS = 4
MAX_OTHERS = 4
_SHADES = (("mode", plotting.GREY, "not in auto"), ("tripped", plotting.ORANGE, "tripped"))


def _others(config: Config) -> list[str]:
    """Plant outputs that no loop measures, and plant inputs that events or blocks move."""
    measured = {loop.pv for loop in config.loop.values()}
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
    loops = list(config.loop)[:MAX_LOOPS]
    ports = ("sp", "pv", "pv_true", "out", "mode", "quality", "tripped")
    return [f"{k}.{p}" for k in loops for p in ports if p in config.loop[k].ports] + _others(config)


def plot_run(config: Config, time: Array, signals: Mapping[str, Array], path: str | Path) -> None:
    loops, others = list(config.loop)[:MAX_LOOPS], _others(config)
    if not loops and not others:
        others = list(signals)[:MAX_OTHERS]
    heights = [2.0, 1.2] * len(loops) + [1.2 if loops else 2.0] * len(others)
    unit, seconds = plotting.time_unit(float(time[-1] - time[0]))

    def draw(axes: Any, name: str, **style: Any) -> None:
        axes.plot(*plotting.thinned(time / seconds, signals[name]), **style)

    with plotting.figure(path, 9, 1.15 * sum(heights) + 1) as figure:
        grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        rows = iter(grid[:, 0])
        for name in loops:
            top, bottom, loop = next(rows), next(rows), config.loop[name]
            held = {"drawstyle": "steps-post"}
            draw(top, f"{name}.sp", color=plotting.GREY, ls="--", lw=1.1, label="setpoint", **held)
            draw(top, f"{name}.pv", color=plotting.BLUE, label="PV")
            draw(bottom, f"{name}.out", color=plotting.RED, **held)
            _shade(top, time / seconds, signals[f"{name}.quality"], plotting.RED, "PV not good")
            true = signals.get(f"{name}.pv_true", signals[f"{name}.pv"])
            if abs(true - signals[f"{name}.pv"]).max() > 0.2 * np.ptp(true) > 0:
                draw(top, f"{name}.pv_true", color=plotting.SKY, lw=1, zorder=1, label="true value")
            for port, colour, text in _SHADES:
                if f"{name}.{port}" in signals:
                    _shade(bottom, time / seconds, signals[f"{name}.{port}"], colour, text)
            if bottom.get_legend_handles_labels()[0]:
                bottom.legend(ncols=2)
            top.set_title(plotting.label(f"{name}  {loop.description}"))
            top.set_ylabel(plotting.label(loop.sensor.unit or "PV"))
            top.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4)
            bottom.set_ylabel("output, %")
        for name, axes in zip(others, rows, strict=True):
            draw(axes, name, color=plotting.GREEN)
            axes.set_title(name, fontsize=9.5)
        for axes in grid[:, 0]:
            axes.margins(x=0)
        grid[-1, 0].set_xlabel(f"time, {unit}")
        left_out = len(config.loop) - len(loops)
        figure.suptitle(config.name + f" (and {left_out} more loops)" * bool(left_out))


def _shade(axes: Any, time: Array, flag: Array, colour: str, name: str) -> None:
    if not flag.any():
        return
    x, y = plotting.thinned(time, flag)
    style = {"color": colour, "alpha": 0.13, "lw": 0, "step": "post", "label": name}
    axes.fill_between(x, 0, (y != 0) * 1.0, transform=axes.get_xaxis_transform(), **style)
