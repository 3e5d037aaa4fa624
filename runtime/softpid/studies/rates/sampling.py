"""Scores of a loop at any sampling period, by simulation.

The simulation runs on a tick far finer than the period. So it scores the true plant output
between samples, and events happen when they are due, whether or not the loop is looking.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.graph.arrays import Array, Lanes
from softpid.simulation.step_watcher import StepWatcher
from softpid.studies.rates.schedule import Periods

FINENESS = 400  # fine ticks in the loop's own time scale; the scores then err by about 0.1%
MOST_FINE_TICKS = 1e6
TIMINGS = 24
MAX_TICKS = 10**8  # in one simulation


def delayed(config: Config, loop: str, seconds: float) -> Config:
    """With more dead time on the way to the valve or, for a loop without one, from the sensor."""
    keys = config.loop[loop]
    if any(wire == f"{loop}.valve" for b in config.blocks.values() for _, wire in b.wires()):
        key, present = "link.delay", keys.link and keys.link.delay
    else:
        key, present = "sensor.dead_time", keys.sensor.dead_time
    return config.with_values({f"loop.{loop}.{key}": (present or 0.0) + seconds})


def later(config: Config, seconds: Lanes) -> dict[str, Lanes]:
    """The values that put off every event, and the end, against the sampling clock."""
    times = {f"event.{index}.at": event.at for index, event in enumerate(config.event)}
    seconds = np.minimum(seconds, config.duration or 0.0)
    return {k: v + seconds for k, v in (times | {"duration": config.duration or 0.0}).items()}


def fine_tick(config: Config, time_scale: float) -> float:
    """A round fraction of the config's tick, so that its other loops and events stay on time."""
    wanted = max(time_scale / FINENESS, (config.duration or 0.0) / MOST_FINE_TICKS)
    parts = (digit * 10**power for power in range(30) for digit in (1, 2, 5))
    return float(next(config.tick / part for part in parts if config.tick / part <= wanted))


class Run(NamedTuple):
    """A config on a fine tick, and the blocks that still act only once in so many of them."""

    config: Config
    paced: Mapping[str, int]


def sampled(
    config: Config, periods: Periods, scan: float, fine: float, values: Mapping[str, object]
) -> Run:
    """On a tick of at most `fine`, with the loops at their `periods`, and `values` set."""
    period = min(periods.values())
    tick = period / math.ceil(period / fine * (1 - 1e-9))
    if (config.duration or 0.0) / tick > MAX_TICKS:
        raise InputError(
            f"a tick of {tick:g} s needs more than the limit of {MAX_TICKS:,} ticks for one run; "
            "leave it out, or shorten the duration"
        )
    wanted = {name: keys.every or config.tick for name, keys in config.loop.items()}
    every = {
        f"loop.{name}.every": tick * max(round(one / tick), 1)
        for name, one in {**wanted, **periods}.items()
        if name in wanted
    }
    paced = dict.fromkeys(_in_the_loops(config), max(round(scan / tick), 1))
    return Run(config.with_values({"tick": tick, **every, **values}), paced)


def _in_the_loops(config: Config) -> list[str]:
    """The blocks that a loop's output reaches. The others make upsets, which wait for no scan."""
    reached = list(config.loop)
    for name in reached:
        readers = (
            n for n, b in config.blocks.items() if any(w.block == name for _, w in b.wires())
        )
        reached += [reader for reader in readers if reader not in reached]
    return [name for name in reached if name not in config.loop]


def scores(run: Run, loop: str) -> dict[str, float]:
    """The loop's scores and its greatest overshoot; none if the plant runs away."""
    config = run.config
    true_pvs = [f"{name}.pv_true" for name in config.loop]
    machine = Machine(config, record=true_pvs, score_on="pv_true", paced=run.paced)
    steps = StepWatcher(machine, "pv_true")
    while count := min(config.ticks + 1 - machine.next_tick, 2**16):
        trace = machine.advance(count)
        steps.watch(trace, trace.first_tick, count)
        if machine.diverged():
            return {}
    peaks = [step.overshoot for step in steps.responses().get(loop, [])]
    found = {name: v for name, v in machine.scores()[loop].items() if isinstance(v, float)}
    if known := [peak for peak in peaks if peak is not None]:
        found["overshoot"] = max(known)
    return found


def iae_at_any_timing(run: Run, loop: str, period: float, seeds: range) -> Array | None:
    """For each place at which the events may fall between two samples. Each place is a lane."""
    varied = later(run.config, period * (np.arange(TIMINGS) + 0.5) / TIMINGS)
    if len(seeds) > 1:
        varied[f"loop.{loop}.link.seed"] = np.resize(seeds[:TIMINGS], TIMINGS)
    machine = Machine(run.config, record=(), varied=varied, score_on="pv_true", paced=run.paced)
    machine.advance(int(np.max(machine.last_tick)))
    return None if machine.diverged() else machine.swept_scores()[loop]["iae"]
