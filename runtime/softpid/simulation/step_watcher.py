"""Follow each setpoint step through a simulation, in memory that does not grow with its length."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from softpid.engine.llvm.event_table import due_at
from softpid.engine.machine import Machine, Trace
from softpid.graph.arrays import Array
from softpid.step_measures import StepResponse, step_response

_SAMPLES = 80_000  # kept at full rate, shared among all steps


@dataclass
class _Window:
    loop: str
    before: float
    after: float
    ticks: NDArray[np.int64]
    pv: list[Array] = field(default_factory=list)


class StepWatcher:
    """A step lasts from its event, or from a start off the setpoint, to the next event."""

    def __init__(self, machine: Machine, port: str = "pv") -> None:
        self.port = port
        config = machine.config
        self.tick, last = config.tick, config.ticks
        spans = []
        for loop_name, loop in config.loop.items():
            if not isinstance(loop.setpoint, float):
                continue
            changes = machine.changes_near(loop_name)
            ticks = [math.ceil(due_at(config.event[c.event].at / self.tick)) for c in changes]
            first, steps = machine.at_rest(f"{loop_name}.pv"), {}
            is_away = abs(first - loop.setpoint) > 1e-6 * np.ptp(loop.sensor.range)
            if loop.mode == "auto" and is_away:
                steps[0] = (first, loop.setpoint)
            setpoint = loop.setpoint
            for tick, change in zip(ticks, changes, strict=True):
                if change[1:3] == (loop_name, "setpoint"):
                    if not config.event[change.event].over:
                        steps[tick] = (steps.get(tick, (setpoint,))[0], float(change.value))
                    setpoint = float(change.value)
            for start, (before, after) in steps.items():
                stop = min([tick for tick in ticks if tick > start] + [last + 1])
                if before != after and stop - start >= 3:
                    spans.append((loop_name, before, after, start, stop))
        dense = max(_SAMPLES // max(len(spans), 4), 100)
        self.windows = [_Window(*span[:3], _thinned(*span[3:], dense)) for span in spans]

    def watch(self, trace: Trace, count: int) -> None:
        for window in self.windows:
            low, high = np.searchsorted(window.ticks, [trace.first_tick, trace.first_tick + count])
            if high > low:
                window.pv.append(
                    trace[f"{window.loop}.{self.port}"][window.ticks[low:high] - trace.first_tick]
                )

    def responses(self) -> dict[str, list[StepResponse]]:
        found: dict[str, list[StepResponse]] = {}
        for w in self.windows:
            pv = np.concatenate(w.pv)
            if np.isfinite(pv).all():
                response = step_response(
                    w.ticks.astype(np.float64) * self.tick, pv, w.before, w.after
                )
                found.setdefault(w.loop, []).append(response)
        return found


def _thinned(start: int, stop: int, dense: int) -> NDArray[np.int64]:
    """Every tick at first; then ever fewer, in proportion to the time since the step."""
    ticks = np.arange(min(stop - start, dense))
    if stop - start > dense:
        count = min(int(dense * math.log((stop - start) / dense)) + 2, 2 * dense)
        ticks = np.r_[ticks, np.geomspace(dense, stop - start - 1, count).round().astype(int)]
        ticks = ticks[np.diff(ticks, prepend=-1) > 0]
    return start + ticks
