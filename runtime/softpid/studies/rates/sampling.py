"""One loop at any sampling period: its margins from the linear model, its scores by simulation.

The simulation runs on a tick far finer than the period. So it scores the true plant output
between samples, and events happen when they are due, whether or not the loop is looking.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.margins import Margins
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.graph.arrays import Lanes
from softpid.simulation.step_watcher import StepWatcher
from softpid.studies.sweep.sweep import sweep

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


class Linear:
    """The loop's stability at a period, with the other loops at their own."""

    def __init__(self, config: Config, loop: str) -> None:
        model = Model(config)
        self.loop, self.process = loop, model.process(loop)
        # Its own margins are for open primaries, which a slow secondary may upset first.
        closed = [name for name in model.primaries(loop) if config.loop[name].mode == "auto"]
        self.primaries = [model.process(name) for name in closed]
        self.continuous = self.margins(None)
        crossover, corners = self.continuous.crossover, self.process.corners
        times = [1 / abs(w) for w in (*corners, *self.process.gains.corners, crossover) if w]
        # The longest time that matters to the loop, and about how long it takes to answer.
        self.slowest = max([*times, self.process.delay]) or self.process.period or 1.0
        self.time_scale = 1 / crossover if crossover else self.slowest

    def at(self, period: float | None, delay: float = 0.0) -> Process:
        late = self.process.at(None, delay)
        return _in_step(replace(late, period=period, others=self.process.others))

    def margins(self, period: float | None, gains: Gains | None = None) -> Margins:
        found = self.at(period).margins(gains)
        if found.stable and period and not all(m.stable for m in self._outer(period, gains)):
            return replace(found, stable=False)
        return found

    def _outer(self, period: float, gains: Gains | None = None) -> Iterator[Margins]:
        """The margins of each primary, with this loop at `period`."""
        for primary in self.primaries:
            others = [
                o._replace(period=period, gains=gains or o.gains) if o.name == self.loop else o
                for o in primary.others
            ]
            # The secondary sees its setpoint only when it samples, however fast the primary is.
            paced = replace(primary, period=max(primary.period or 0.0, period), others=others)
            yield _in_step(paced).margins()

    def _clearance(self, period: float) -> float:
        """How far the nearest Nyquist curve stays from -1; negative once a loop is unstable."""
        own = self.at(period).margins()
        found = [own, *(self._outer(period) if own.stable else ())]
        return min((1 if one.stable else -1) / min(one.ms, 1e9) for one in found)

    def max_stable_period(self) -> float:
        """Every shorter period is stable too. 0 if even the continuous loop is not."""
        if not self.continuous.stable:
            return 0.0
        from scipy.optimize import brentq

        clearance = cache(lambda period: self._clearance(period) if period else 1.0)
        margin = self.continuous.delay_margin or math.inf
        low, high = 0.0, min(self.time_scale, margin) / 4
        while clearance(high) > 0:
            low, high = high, high * 1.2
            if high > 100 * self.slowest:
                return math.inf
        return float(brentq(clearance, low, high, xtol=1e-6 * high, disp=False))


def _in_step(process: Process) -> Process:
    """The model needs each faster loop to run a whole number of times in this one's period."""
    if not (period := process.period):
        return process
    others = [
        o._replace(period=period / round(period / o.period))
        if o.period and o.period < period
        else o
        for o in process.others
    ]
    return replace(process, others=others)


def fine_tick(config: Config, time_scale: float) -> float:
    """A round fraction of the config's tick, so that its other loops and events stay on time."""
    wanted = max(time_scale / FINENESS, (config.duration or 0.0) / MOST_FINE_TICKS)
    parts = (digit * 10**power for power in range(30) for digit in (1, 2, 5))
    return float(next(config.tick / part for part in parts if config.tick / part <= wanted))


def sampled(
    config: Config, loop: str, period: float, fine: float, values: Mapping[str, object]
) -> Config:
    """The config on a tick of at most `fine`, with the loop at `period`, and `values` set."""
    tick = period / math.ceil(period / fine * (1 - 1e-9))
    periods = {
        f"loop.{name}.every": tick * max(round((keys.every or config.tick) / tick), 1)
        for name, keys in config.loop.items()
    }
    if (config.duration or 0.0) / tick > MAX_TICKS:
        raise InputError(
            f"a tick of {tick:g} s needs more than the limit of {MAX_TICKS:,} ticks for one run; "
            "leave it out, or shorten the duration"
        )
    own = {"tick": tick, f"loop.{loop}.every": period}
    return config.with_values(periods | own | dict(values))


def scores(config: Config, loop: str) -> dict[str, float]:
    """The loop's scores and its greatest overshoot; none if the plant runs away."""
    true_pvs = [f"{name}.pv_true" for name in config.loop]
    machine = Machine(config, record=true_pvs, score_on="pv_true")
    steps = StepWatcher(machine, "pv_true")
    while count := min(config.ticks + 1 - machine.next_tick, 2**16):
        steps.watch(machine.advance(count), count)
        if machine.diverged():
            return {}
    peaks = [step.overshoot for step in steps.responses().get(loop, [])]
    found = {name: v for name, v in machine.scores()[loop].items() if isinstance(v, float)}
    if known := [peak for peak in peaks if peak is not None]:
        found["overshoot"] = max(known)
    return found


def iae_at_any_timing(config: Config, loop: str, period: float, seeds: range) -> float | None:
    """The mean over where the events may fall between two samples. Each place is a lane."""
    varied = later(config, period * (np.arange(TIMINGS) + 0.5) / TIMINGS)
    if len(seeds) > 1:
        varied[f"loop.{loop}.link.seed"] = np.resize(seeds[:TIMINGS], TIMINGS)
    machine = Machine(config, record=(), varied=varied, score_on="pv_true")
    machine.advance(int(np.max(machine.last_tick)))
    return None if machine.diverged() else float(machine.swept_scores()[loop]["iae"].mean())


def simulated_limit(config: Config, loop: str, limit: float) -> float:
    """The stable limit by simulation, or infinity if none is found up to `limit`."""
    tick = fine_tick(config, 4 * limit)
    periods = tick * np.unique(np.ceil(np.linspace(0, limit / tick - 1, 65)[1:]).clip(1))
    runs = sweep(sampled(config, loop, tick, tick, {}), {f"loop.{loop}.every": periods})
    first = int(np.isin(runs["status"], ("unstable", "diverged")).argmax())
    return float(periods[first - 1]) if first else math.inf
