"""Follow each setpoint step through a simulation, in memory that does not grow with its length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from softpid.blocks.keys import SignalName
from softpid.blocks.tables import lookup
from softpid.config.model import Config
from softpid.engine.llvm.event_table import due_at
from softpid.engine.machine import Machine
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
        upsets = [change.at for changes in config.link_changes.values() for change in changes]
        for loop_name, loop in config.scored.items():
            if not (knob := _knob(config, loop_name)):
                continue
            setpoint = float(lookup(config.blocks[knob[0]], knob[1]))
            changes = machine.changes_near(loop_name)
            ticks = [math.ceil(due_at(config.event[c.event].at / self.tick)) for c in changes]
            first, steps = machine.at_rest(f"{loop_name}.pv"), {}
            span = np.ptp(config.scale(f"{loop_name}.pv").range or (0, setpoint or 1))
            if getattr(loop, "mode", "auto") == "auto" and abs(first - setpoint) > 1e-6 * span:
                steps[0] = (first, setpoint)
            for tick, change in zip(ticks, changes, strict=True):
                if change[1:3] == knob:
                    if not config.event[change.event].over:
                        steps[tick] = (steps.get(tick, (setpoint,))[0], float(change.value))
                    setpoint = float(change.value)
            ticks += [math.ceil(due_at(at / self.tick)) for at in upsets]
            for start, (before, after) in steps.items():
                stop = min([tick for tick in ticks if tick > start] + [last + 1])
                if before != after and stop - start >= 3:
                    spans.append((loop_name, before, after, start, stop))
        dense = max(_SAMPLES // max(len(spans), 4), 100)
        self.windows = [_Window(*span[:3], _thinned(*span[3:], dense)) for span in spans]

    def watch(self, trace: Mapping[str, Array], first_tick: int, count: int) -> None:
        for window in self.windows:
            low, high = np.searchsorted(window.ticks, [first_tick, first_tick + count])
            if high > low:
                window.pv.append(
                    trace[f"{window.loop}.{self.port}"][window.ticks[low:high] - first_tick]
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


def _knob(config: Config, loop: str) -> tuple[str, str] | None:
    """The block and key whose number is a loop's setpoint."""
    keys = config.scored[loop]
    if not isinstance(setpoint := lookup(keys, "setpoint"), SignalName):
        return None if setpoint is None else (loop, "setpoint")
    key = config.blocks[setpoint.block].KNOB
    return (setpoint.block, key) if key and getattr(keys, "cascade", True) else None


def _thinned(start: int, stop: int, dense: int) -> NDArray[np.int64]:
    """Every tick at first; then ever fewer, in proportion to the time since the step."""
    ticks = np.arange(min(stop - start, dense))
    if stop - start > dense:
        count = min(int(dense * math.log((stop - start) / dense)) + 2, 2 * dense)
        ticks = np.r_[ticks, np.geomspace(dense, stop - start - 1, count).round().astype(int)]
        ticks = ticks[np.diff(ticks, prepend=-1) > 0]
    return start + ticks
