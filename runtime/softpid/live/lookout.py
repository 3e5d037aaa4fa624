"""Log what an operator should know of: alarms, silent inputs, missed ticks and runaways."""

import logging

import numpy as np

from softpid.blocks.ports import BAD, GOOD, QUALITIES
from softpid.errors import DivergedError, log, show_duration
from softpid.live.operator.states import alarm_names
from softpid.live.scan.runtime import Runtime
from softpid.live.throttle import Throttle


class Lookout:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime, config = runtime, runtime.config
        alarmed = [name for name, block in config.blocks.items() if block.has_alarms]
        self._signals = [(name, "alarms") for name in alarmed]
        self._signals += [
            (k, port) for k, block in config.blocks.items() for port in block.newsworthy()
        ]
        self._signals += [(name, "quality") for name in config.input]
        signals = [f"{name}.{port}" for name, port in self._signals]
        self._columns = np.array([runtime.columns[signal] for signal in signals], int)
        self._last = np.array([BAD if port == "quality" else 0.0 for _, port in self._signals])
        self._cursor = self._missed = 0
        self._unheard = set(config.input)
        self._started_at: float | None = None
        self._diverged: set[str] = set()
        self._lines, self._misses = Throttle(0.1, 100), Throttle(60.0)
        self._slow_checks = Throttle(0.5)

    def look(self, *, last: bool = False) -> None:
        frames = self.runtime.frames(self._cursor, self._columns)
        self._cursor = frames.cursor
        if not len(frames.ticks):
            return
        times = frames.ticks * self.runtime.config.tick
        rows = np.vstack([self._last, frames.values])
        for row, column in np.argwhere(rows[1:] != rows[:-1])[:1000].tolist():
            (name, port), (before, after) = self._signals[column], rows[row : row + 2, column]
            self._changed(name, port, before, after, times[row])
        self._last = rows[-1]
        if self._started_at is None:
            self._started_at = times[0]
        if self._slow_checks.allows() or last:
            self._check_silence(times[-1] - self._started_at)
            self._check_misses()
            self._check_runaways(times[-1])

    def _changed(self, name: str, port: str, before: float, after: float, time: float) -> None:
        self._unheard.discard(name)
        if not self._lines.allows():
            return
        at = f"at t = {show_duration(time)}"
        if port == "alarms":
            self._alarms_changed(name, int(before), int(after), at)
        elif port == "quality":
            level = logging.INFO if after == GOOD else logging.WARNING
            log.log(level, "input.%s is %s %s", name, QUALITIES[int(after)], at)
        else:
            news = self.runtime.config.blocks[name].port(port).news[int(after)]
            is_held = port == "held" and after
            is_trouble = news == "is failed" or (is_held and self._started_at is not None)
            why = self._holders(name) if is_held else ""
            log.log(
                logging.WARNING if is_trouble else logging.INFO, "%s %s %s%s", name, news, at, why
            )

    def _alarms_changed(self, name: str, before: int, after: int, at: str) -> None:
        for alarm in alarm_names(after & ~before):
            waits = alarm == "bad_pv" and self._started_at is None and self.runtime.config.input
            note = ", until the first reading" if waits else ""
            if alarm == "trip":
                note = self._cause(name) + '; it stays so until {"reset_trip": true}'
            level = logging.INFO if waits else logging.WARNING
            log.log(level, "%s: alarm %s %s%s", name, alarm, at, note)
        for alarm in alarm_names(before & ~after):
            log.info("%s: alarm %s cleared %s", name, alarm, at)

    def _cause(self, name: str) -> str:
        blocks, frame = self.runtime.config.blocks, self.runtime.latest()
        cause = blocks[name].standing_cause(name, frame, blocks) if frame else None
        return f", by {cause}" if cause else ""

    def _holders(self, name: str) -> str:
        """Only while it is still held, as the signals have moved on otherwise."""
        block, frame = self.runtime.config.blocks[name], self.runtime.latest()
        why = ", or ".join(block.holders(name, frame)) if frame and frame.port(name, "held") else ""
        return why and f": {why}"

    def _check_silence(self, elapsed: float) -> None:
        inputs = self.runtime.config.input
        for name in [name for name in self._unheard if elapsed > inputs[name].stale_after]:
            self._unheard.remove(name)
            if self._lines.allows():
                log.warning("input.%s: no reading has come on %s yet", name, inputs[name].place)

    def _check_misses(self) -> None:
        missed = self.runtime.stats()["missed"]
        if missed > self._missed and self._misses.allows():
            log.warning("missed ticks so far: %d; the machine was busy or asleep", missed)
            self._missed = missed

    def _check_runaways(self, time: float) -> None:
        config = self.runtime.config
        if not (new := [k for k in self.runtime.machine.diverged() if k not in self._diverged]):
            return
        self._diverged.update(new)
        message = (
            f"the simulation diverged in {', '.join(map(config.path_of, new[:5]))} by t = "
            f"{time:.6g} s; check the loop's action, tuning and limits, and the plant's numbers"
        )
        if not config.input:
            raise DivergedError(message)
        log.error(message)  # a message from outside may have done it, and real loops must go on
