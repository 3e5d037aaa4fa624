"""A scenario on the live scan: its frames, gathered into a record."""

from collections.abc import Callable

import numpy as np

from softpid.blocks.ports import GOOD
from softpid.engine.machine import status_of
from softpid.engine.scores import Scores
from softpid.errors import DeviceError, show_duration
from softpid.live.scan.runtime import Runtime
from softpid.simulation.simulate import loop_results
from softpid.simulation.step_watcher import StepWatcher
from softpid.testbench.judge import Record
from softpid.testbench.results import ScenarioResult
from softpid.testbench.silence import Silence, unheard

Progress = Callable[[float], None]
"""Is told the share of the scenario that has run."""


class Capture:
    def __init__(self, result: ScenarioResult, speed: float | None, progress: Progress) -> None:
        """Without a speed, the run is stepped."""
        self._result, self._progress = result, progress
        config, signals = result.plan.config, result.plan.signals
        self.last = config.ticks
        self.runtime = runtime = Runtime(
            config,
            speed=speed or 1.0,
            run_for=self.last * config.tick / (speed or 1.0),  # the last tick is run by hand
            statuses=signals,
            is_stepped=speed is None,
        )
        names = [*signals, *(status_of(wire)[0] for wire in signals)]
        self._columns = np.array([runtime.columns[name] for name in names], int)
        self._rows = np.full((len(names), self.last + 1), np.nan)
        values, qualities = (
            dict(zip(signals, half, strict=True)) for half in np.split(self._rows, 2)
        )
        self._record = result.record = Record(values, qualities, {})
        self.silence = Silence(runtime, self._record)
        self._cursor = 0
        self._scores: dict[str, Scores] = {}

    def take(self) -> None:
        ticks, values, self._cursor, lost = self.runtime.frames(self._cursor, self._columns)
        if lost:
            raise DeviceError(f"{lost:,} ticks came too fast to be recorded; lower --speed")
        self._rows[:, ticks] = values.T
        if len(ticks) and (hang := self.silence.hang(int(ticks[-1]) + 1)):
            if not self.runtime.is_stepped:
                raise DeviceError(hang)
            self._result.doubt = self._result.doubt or hang  # it still answers, so it can fail
        self._progress(self.runtime.next_tick / (self.last + 1))

    def before_last_tick(self) -> None:
        """As in a simulation, each error counts until the next tick, so the last adds none."""
        self._scores = self.runtime.machine.scores()

    def after_step(self) -> bool:
        """Returns whether that was the last tick."""
        done = self.runtime.next_tick
        if done == self.last:
            self.before_last_tick()
        if not done % 64:
            self.take()
        return done > self.last

    def finish(self) -> None:
        self.take()
        machine, record = self.runtime.machine, self._record
        if silent := unheard(self.runtime):
            self._result.doubt = f"the device never gave a usable value to {silent}"
        for name in machine.config.input:
            if lost_for := np.count_nonzero(record.qualities[name] > GOOD) * machine.config.tick:
                self._result.warnings.append(f"{name} was not good for {show_duration(lost_for)}")
        for name, scores in machine.scores().items():
            self._scores[name]["travel"] = scores["travel"]
        steps, ticks = StepWatcher(machine), np.arange(self.last + 1)
        traces = {}
        for signal in {f"{window.loop}.pv" for window in steps.windows}:
            ran = ~np.isnan(record.qualities[signal])
            traces[signal] = np.interp(ticks, ticks[ran], record.values[signal][ran])
        steps.watch(traces, 0, len(ticks))
        record.loops.update(loop_results(self._scores, steps))
        if lost := machine.diverged():
            self._result.runaway = f"{machine.config.path_of(lost[0])} ran away beyond all bounds"
