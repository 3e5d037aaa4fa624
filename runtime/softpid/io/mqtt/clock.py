"""Lockstep over MQTT: each tick goes out on `clock`, and is run on hearing `clock/done`."""

import asyncio
import json
import math
import statistics
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from softpid.config.devices import Address
from softpid.errors import DeviceError, log, show_duration
from softpid.io.lockstep import Lockstep
from softpid.io.mqtt.link import BrokerLink, served
from softpid.io.mqtt.payloads import Unreadable, text_for, text_of, to_json
from softpid.live.scan import clock
from softpid.live.session import Session, pause

REPEAT = 0.5  # between two offers of tick 0
LOOK_EVERY = 0.02
LONGEST_LOOK = 0.25  # a stall of our own is not the device's


@asynccontextmanager
async def in_lockstep(
    address: Address, timeout: float, run_for: float | None, session: Session
) -> AsyncIterator[None]:
    """With its options, it is a service that stands in for `linked`."""
    async with served(address) as taken:
        link = BrokerLink(session, taken)
        ticker = Clock(link, timeout)
        # Only while softpid drives nothing itself may it wait for ever for a device to start.
        ticker.first_timeout = timeout if session.safe.on_stop else math.inf
        end = clock.now() + (run_for or math.inf)

        async def pace() -> None:
            await link.connected(timeout)
            log.info("in lockstep: waiting for an answer to %s", ticker.topic)
            await ticker.run(lambda: clock.now() >= end)

        session.pace = pace
        async with link.running():
            yield


class Clock:
    """Make it before the link runs."""

    def __init__(self, link: BrokerLink, timeout: float, repeat: float = REPEAT) -> None:
        self._link, self._session, self._timeout, self._repeat = link, link.session, timeout, repeat
        self._steps = Lockstep(link.session.safe, link.inbox.intakes)
        self.topic, self.first_timeout = f"{link.publisher.root}/clock", timeout
        self.after_tick: Callable[[], bool] = lambda: False  # it says whether that was the last
        self.first_answers = 0  # more than one, and the device may have worked tick 0 out twice
        self.repeats = 0  # answers to later ticks that had been answered already
        self._offer: list[tuple[str, str]] = []  # topics and payloads; empty while none is open
        self._waited, self._ignored, self._opened_at = 0.0, "", 0.0
        self._waits: deque[float] = deque(maxlen=25)
        self._over = asyncio.Event()
        link.inbox.route(f"{self.topic}/done", self._on_done)

    @property
    def usual_wait(self) -> float:
        """For an answer, of late."""
        return statistics.median(self._waits) if len(self._waits) == self._waits.maxlen else 0.0

    async def run(self, is_over: Callable[[], bool]) -> None:
        """`is_over` is asked now and then, and may raise."""
        runtime, connection = self._session.runtime, self._link.connection
        looked_at, repeated_at = clock.now(), 0.0
        self._open()
        try:
            while True:
                await pause(LOOK_EVERY, self._over)
                self._session.on_wakeup()
                if self._over.is_set() or is_over():
                    return
                self._link.check(connection)
                now = clock.now()
                self._waited, looked_at = self._waited + min(now - looked_at, LONGEST_LOOK), now
                if self._waited > (self._timeout if runtime.scans else self.first_timeout):
                    raise DeviceError(self._silence())
                if self._session.safe.is_held:
                    continue
                if not self._offer:  # it was suspended between two ticks
                    self._open()
                elif not runtime.scans and self._waited >= repeated_at + self._repeat:
                    repeated_at = self._waited
                    self._publish()
        finally:
            self._offer = []

    def _silence(self) -> str:
        runtime, waited = self._session.runtime, show_duration(self._timeout)
        if runtime.scans:
            at = f"tick {runtime.next_tick} (t = {show_duration(runtime.time())})"
            return f"the device hangs: it has not answered {at} within {waited}{self._ignored}"
        return f"the device never answered on {self.topic}/done within {waited}{self._ignored}"

    def _open(self) -> None:
        runtime, arrived = self._session.runtime, self._steps.offer()
        outputs, latest = runtime.config.output, self._steps.latest(arrived)
        self._offer = [(outputs[k].topic, text_for(outputs[k], level)) for k, level in arrived]
        times = {
            "tick": runtime.next_tick,
            "t": round(runtime.time(), 9),
            "dt": runtime.config.tick,
        }
        self._offer.append((self.topic, to_json(times | {"outputs": latest})))
        self._waited, self._ignored, self._opened_at = 0.0, "", clock.now()
        self._publish()

    def _publish(self) -> None:
        if connection := self._link.connection:
            connection.send_at_once(self._offer)

    def _on_done(self, payload: bytes, retained: bool) -> None:
        if retained or not self._offer:
            return
        answer: object = None
        with suppress(Unreadable, ValueError, RecursionError):
            answer = json.loads(text_of(payload), parse_int=float)
        if not isinstance(answer, dict) or not isinstance(tick := answer.get("tick"), float):
            shown = payload[:80].decode(errors="replace")
            self._ignored = f'; it sent {shown!r}, which is no JSON object with a number as "tick"'
            return
        self.first_answers += tick == 0
        self.repeats += 0 < tick < self._session.runtime.next_tick
        if tick != self._session.runtime.next_tick:
            self._ignored = f"; it answered tick {tick:g} instead"
            return
        self._offer = []
        self._waits.append(clock.now() - self._opened_at)
        try:
            self._steps.advance(answer.get("inputs"))
            if self.after_tick():
                self._over.set()
            elif not self._session.safe.is_held:
                self._open()
        except Exception as error:
            self._session.fail(error)
