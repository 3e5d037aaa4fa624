"""From a device's numbers to an input's readings. The scan decides when one has gone stale."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from softpid.blocks.field import sensor
from softpid.blocks.keys import LARGEST
from softpid.blocks.spans import Span
from softpid.config.devices import Input
from softpid.config.fault_codes import FaultCodes
from softpid.config.model import Config
from softpid.errors import log, show_duration
from softpid.io.faulty_link import FaultyLink
from softpid.io.outputs import Level
from softpid.live.scan import clock as run_clock
from softpid.live.scan.runtime import Runtime
from softpid.live.scan.traffic import Traffic
from softpid.live.throttle import Throttle

CLOCK_SLACK = 5.0  # how far ahead of ours a device's clock may be, for a retained reading


class SensorFault(ValueError):
    """The device's number says that its sensor has failed."""


class Sink(Protocol):
    """Where readings go: a `Runtime`, or whatever only looks at them."""

    config: Config
    traffic: Traffic
    speed: float
    is_stepped: bool

    def feed(self, name: str, reading: float, age: float = 0.0) -> None: ...

    def fail(self, name: str) -> None: ...


class _Report(NamedTuple):
    sent: Level
    age: float = 0.0
    stamp: float | None = None
    retained: bool = False


class Intake:
    """A fault or an absence makes the input bad at once. Anything unreadable is like silence."""

    def __init__(
        self,
        runtime: Sink,
        name: str,
        place: str,
        clock: Callable[[], float] = run_clock.now,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        """`place` is where the numbers come from, for the log."""
        self.runtime, self.name, self._place = runtime, name, place
        self._clock, self._wall_clock = clock, wall_clock
        self.is_absent = False  # until the driver clears it, numbers are passed over
        self._codes = FaultCodes(name)
        self._stamp, self._taken_at = math.nan, -math.inf
        self._complaints = Throttle(60.0, 3, clock)
        self._link: FaultyLink[_Report] | None = None
        if (
            isinstance(runtime, Runtime)
            and (path := f"input.{name}") in runtime.config.link_changes
        ):
            self._link = FaultyLink(runtime, path, _Report)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def keys(self) -> Input:
        return self.runtime.config.input[self.name]

    def take(
        self, sent: Level, age: float = 0.0, stamp: float | None = None, *, retained: bool = False
    ) -> None:
        """What the device sent, `age` seconds ago or else at the Unix time `stamp`.

        With a stamp of NaN only a fault counts. One that was `retained` on its way may be of any
        age, so its stamp is not believed if it lies ahead.
        """
        self.runtime.traffic.heard(self.name)
        age = 0.0 if self.runtime.is_stepped else age  # the wall clock has no say in such a run
        if self._link is None:
            return self._accept(sent, age, stamp, retained)
        self._link.send(_Report(sent, age, stamp, retained))
        self.catch_up()

    def catch_up(self) -> None:
        """Take what a simulated delay has held back until now."""
        if self._link is None:
            return
        for report in self._link.arrived():
            self._accept(*report)
        if self._timer:
            self._timer.cancel()
        if self._link.wait < math.inf and not self.runtime.is_stepped:
            wait = self._link.wait / self.runtime.speed
            self._timer = asyncio.get_running_loop().call_later(wait, self.catch_up)

    def _accept(self, sent: Level, age: float, stamp: float | None, retained: bool) -> None:
        if self.is_absent:
            return
        keys = self.keys
        if not isinstance(sent, bool) and self._codes.is_fault(self.runtime.config, sent):
            hint = "" if sent in keys.sentinels else "; if not, set default_sentinels = false"
            return self.fail(f"{sent:g} is the device's sign of a failed sensor{hint}")
        try:
            reading = scaled(keys, sent)
            if keys.modbus and not keys.valid:
                _check_plausible(reading, self.runtime.config.plausible.get(self.name))
        except SensorFault as fault:
            return self.fail(fault)
        if stamp is not None and math.isnan(age := self._age(stamp, retained)):
            return
        self.runtime.feed(self.name, reading, age)

    def fail(self, why: object) -> None:
        """The device itself says that its sensor has failed."""
        self.complain(why)
        self.runtime.fail(self.name)

    def absent(self, why: str) -> None:
        self.runtime.traffic.complaints[self.name] = f"the device is offline: {why}"
        if not self.is_absent:
            self._warn("the device is offline: %s", why)
        self.is_absent = True
        self.runtime.fail(self.name)

    def complain(self, why: object) -> None:
        """Something came that holds no reading."""
        self.runtime.traffic.complaints[self.name] = why
        self._warn("%s: %s", self._place, why)

    def _age(self, stamp: float, retained: bool) -> float:
        """The age of a reading, or NaN for one that is not known to be newer than the last."""
        now, age = self._clock(), self._wall_clock() - stamp
        if retained and age < -CLOCK_SLACK:
            self.complain("the retained value is dated in the future; set the device's clock")
            return math.nan
        # Counting on from the last reading as well keeps a step of our own clock out of it.
        counted = (now - self._taken_at) - (stamp - self._stamp)
        if counted < age or (age < -CLOCK_SLACK and stamp > self._stamp):
            age = counted
        age = max(age, 0.0)
        is_old = stamp == self._stamp or (stamp < self._stamp and now - age <= self._taken_at)
        if is_old or math.isnan(stamp):
            return math.nan
        self._stamp, self._taken_at = stamp, now - age
        if age > self.keys.stale_after:
            self._warn("by its timestamp, the reading is %s old", show_duration(age))
        return age

    def _warn(self, message: str, *arguments: object) -> None:
        if self._complaints.allows():
            log.warning("input.%s: " + message, self.name, *arguments)


def _check_plausible(reading: float, span: Span | None) -> None:
    """A register has no type of its own, so a wrong one gives a wild number, and no error."""
    far = Span.beyond(span.low, span.high) if span and not span.is_guess else None
    if span and far and not far.low <= reading <= far.high:
        raise SensorFault(
            f"{reading:g} is far outside [{span.low:g}, {span.high:g}]; check type, word_order and "
            "scale, or allow it with valid"
        )


def scaled(keys: Input, reading: Level) -> float:
    if isinstance(reading, bool):
        return 100.0 if reading else 0.0
    if keys.signal == "ma":
        if not sensor.FAULT_LOW_MA < reading < sensor.FAULT_HIGH_MA:
            raise SensorFault(f"{reading:g} mA is a fault current")
        reading = min(max(reading, sensor.LOWEST_MA), sensor.HIGHEST_MA)
    if keys.range:
        (first, last), (low, high) = keys.raw or (4.0, 20.0), keys.range
        reading = low + (high - low) * (reading - first) / (last - first)
    low, high = keys.valid or (-LARGEST, LARGEST)
    if not low <= reading <= high:
        raise SensorFault(f"{reading:g} is outside the valid range [{low:g}, {high:g}]")
    return reading
