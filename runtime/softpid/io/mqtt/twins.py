"""Which of several runs with one name drives the devices: the oldest, for as long as it lives.

Runs know of each other by `status` and by their reports on `scan`.
"""

import math
import secrets
import time
from collections.abc import Callable

from softpid.errors import log
from softpid.io.mqtt.payloads import Unreadable, document_of, text_of
from softpid.live.scan import clock
from softpid.live.throttle import Throttle

# How long to wait for a sign of life from the run that drives. It reports every second.
AFTER_ONLINE = 2.0  # which a power cut may have left behind
AFTER_OFFLINE = 1.0  # it may only have lost its connection
AFTER_REPORT = 6.0  # longer than it waits between two attempts to connect
RECENT = 3.0


class Twins:
    def __init__(self, name: str, now: Callable[[], float] = clock.now) -> None:
        self.name, self._now = name, now
        self.theirs: dict[str, object] | None = None  # what another had in auto while it drove
        self.instance, self.started = secrets.token_hex(6), time.time()
        self.leads = False
        self.is_behind = False  # another is known to lead; with neither set, it is still open
        self.is_contested = False  # a newer one was driving as well, when last heard
        self._free_at = self._heard_at = self._led_at = -math.inf
        self._warnings = Throttle(60.0, 1, now)

    @property
    def has_company(self) -> bool:
        return self._now() - self._heard_at < RECENT

    @property
    def must_tell(self) -> bool:
        """Whether another run needs to know how this one has been driving the devices."""
        return self.has_company and (self.leads or self._now() - self._led_at < RECENT)

    def report(self) -> dict[str, object]:
        return {
            "instance": self.instance,
            "started": self.started,
            "duplicate": self.has_company,
            "standby": not self.leads,
        }

    def decide(self) -> None:
        """Call it only when all that the broker has sent so far has been heard."""
        if not self.leads and self._now() >= self._free_at:
            self.leads, self.is_behind = True, False
            if self._heard_at > -math.inf:
                log.warning(
                    "the other softpid named %r has gone, so this one takes over", self.name
                )

    def on_connect(self) -> None:
        if self.is_behind:  # its silence during our outage proves nothing, and we missed its news
            self._free_at, self.theirs = self._now() + AFTER_REPORT, {}

    def on_status(self, payload: bytes, retained: bool) -> None:
        if payload == b"online":
            self._free_at = max(self._free_at, self._now() + AFTER_ONLINE)
        elif payload == b"offline" and not retained:
            self._free_at = min(self._free_at, self._now() + AFTER_OFFLINE)
            self.is_behind = False

    def on_report(self, payload: bytes, retained: bool) -> None:
        try:
            report = document_of(text_of(payload))
        except Unreadable:
            return
        if retained or not isinstance(report, dict) or "ticks" not in report:
            return
        instance, started = report.get("instance"), report.get("started")
        if not isinstance(instance, str) or instance == self.instance:
            return
        self._heard_at, drives = self._now(), not report.get("standby")
        if not (isinstance(started, float) and math.isfinite(started)):
            started = -math.inf  # a version that never holds back
        if drives and not self.leads:  # we came later, whatever the two machines' clocks say
            self.started = max(self.started, started + 0.001)
        if drives and (started, instance) < (self.started, self.instance):
            self._led_at = self._now() if self.leads else self._led_at
            self.leads, self.is_behind = False, True
            self._free_at = self._now() + AFTER_REPORT
        if isinstance(theirs := report.get("in_auto"), dict):
            self.theirs = theirs
        elif self.is_behind and drives and self.theirs is None:
            self.theirs = {}
        self.is_contested = drives and self.leads
        if (self.leads or self.is_behind) and self._warnings.allows():
            log.error(
                "another softpid with the same name, %r, is running on this broker, and %s; "
                "stop the newer one, or give it another name",
                self.name,
                "this one drives the outputs" if self.leads else "this one holds back",
            )
