"""From a device's messages to an input's readings. The scan decides when one has gone stale."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

from softpid.blocks.field import sensor
from softpid.blocks.keys import LARGEST, show_duration
from softpid.config.devices import Input
from softpid.config.fault_codes import FaultCodes
from softpid.io.mqtt import payloads
from softpid.io.mqtt.payloads import Unreadable
from softpid.live.scan import clock as run_clock
from softpid.live.scan.runtime import Runtime
from softpid.live.throttle import Throttle

log = logging.getLogger(__name__)

CLOCK_SLACK = 5.0  # how far ahead of ours a device's clock may be, for a retained reading


class Fault(Unreadable):
    """The device itself says that its sensor has failed."""


class Subscriber:
    """A declared fault makes the input bad at once. Anything else unreadable is like silence."""

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        clock: Callable[[], float] = run_clock.now,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.runtime, self.name, self.clock, self.wall_clock = runtime, name, clock, wall_clock
        self.offline = False
        self.refused = 0
        self._codes = FaultCodes(name)
        self._last_payload: bytes | None = None
        self._stamp, self._taken_at = math.nan, -math.inf
        self._complaints = Throttle(60.0, 3, clock)

    @property
    def keys(self) -> Input:
        return self.runtime.config.input[self.name]

    def on_availability(self, payload: bytes, retained: bool) -> None:
        if not payload:  # somebody cleared the retained message
            return
        was, self.offline = self.offline, not payloads.says_online(payload, self.keys.online)
        if self.offline:
            self.runtime.fail(self.name)
        if self.offline and not was:
            said = payload[:60].decode(errors="replace")
            self._complain("the device is offline: %s says %r", self.keys.availability, said)

    def on_reading(self, payload: bytes, retained: bool, waited: float = 0.0) -> None:
        """`waited` is how long the message may have lain unread, in seconds."""
        keys = self.keys
        repeated, self._last_payload = payload == self._last_payload, payload
        # Each reconnection brings the retained value again, and a bridge resends cached ones.
        if self.offline or (retained and repeated):
            return
        if retained and not (keys.trust_retained or keys.timestamp):
            log.info(
                "input.%s: a retained value is of unknown age; waiting for a new one", self.name
            )
            return
        try:
            document: Any = payloads.text_of(payload)
            value = document
            if keys.path:
                document = payloads.document_of(document)
                value = payloads.find(document, keys.path)
            if keys.on is None:
                self._check_code(payloads.number_of(value))
            reading, age = scaled(keys, value), waited
            if keys.timestamp:
                stamp = payloads.time_of(payloads.find(document, keys.timestamp))
                age = self._age(stamp, retained and not keys.trust_retained)
        except Unreadable as error:
            self.refused += 1
            self._complain("%s: %s", keys.topic, error)
            if isinstance(error, Fault):
                self.runtime.fail(self.name)
            return
        if math.isfinite(age):
            self.runtime.feed(self.name, reading, age)

    def _check_code(self, sent: float) -> None:
        if self._codes.is_fault(self.runtime.config, sent):
            hint = "" if sent in self.keys.sentinels else "; if not, set default_sentinels = false"
            raise Fault(f"{sent:g} is the device's sign of a failed sensor{hint}")

    def _age(self, stamp: float, doubtful: bool) -> float:
        """The age of a reading, or NaN for one that is no newer than the last."""
        now, age = self.clock(), self.wall_clock() - stamp
        if doubtful and age < -CLOCK_SLACK:
            raise Unreadable("the retained value is dated in the future; set the device's clock")
        # Counting on from the last reading as well keeps a step of our own clock out of it.
        counted = (now - self._taken_at) - (stamp - self._stamp)
        if counted < age or (age < -CLOCK_SLACK and stamp > self._stamp):
            age = counted
        age = max(age, 0.0)
        if stamp == self._stamp or (stamp < self._stamp and now - age <= self._taken_at):
            return math.nan
        self._stamp, self._taken_at = stamp, now - age
        if age > self.keys.stale_after:
            self._complain("by its timestamp, the reading is %s old", show_duration(age))
        return age

    def _complain(self, message: str, *arguments: Any) -> None:
        if self._complaints.allows():
            log.warning("input.%s: " + message, self.name, *arguments)


def scaled(keys: Input, value: Any) -> float:
    if keys.on is not None and keys.off is not None:
        word = payloads.word_of(value)
        if word in (keys.on.lower(), keys.off.lower()):
            return 100.0 if word == keys.on.lower() else 0.0
        raise Unreadable(f"{word[:60]!r} is neither {keys.on!r} nor {keys.off!r}")
    reading = payloads.number_of(value)
    if keys.signal == "ma":
        if not sensor.FAULT_LOW_MA < reading < sensor.FAULT_HIGH_MA:
            raise Fault(f"{reading:g} mA is a fault current")
        reading = min(max(reading, sensor.LOWEST_MA), sensor.HIGHEST_MA)
    if keys.range:
        (first, last), (low, high) = keys.raw or (4.0, 20.0), keys.range
        reading = low + (high - low) * (reading - first) / (last - first)
    low, high = keys.valid or (-LARGEST, LARGEST)
    if not low <= reading <= high:
        raise Fault(f"{reading:g} is outside the valid range [{low:g}, {high:g}]")
    return reading
