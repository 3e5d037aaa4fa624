"""What a protocol's driver does for the outputs that it serves, and what is done for it.

A driver is a service of the session. It gives each of its inputs' numbers to an `Intake`, and
leaves its outputs to a `Dispatcher`, which decides what is sent when and sees to the stop.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Iterable
from typing import Generic, Protocol

from softpid.config.devices import Output
from softpid.errors import listed, log
from softpid.io.faulty_link import FaultyOutputs
from softpid.io.outputs import CHECK_EVERY, Level, OutputSchedule, Payload
from softpid.live.scan import clock
from softpid.live.session import Session

FAREWELL = 4.0  # how long a stop or Ctrl-Z waits for the stop values to arrive


class Driver(Protocol[Payload]):
    """Payloads go by the output's name. Nothing here may block."""

    @property
    def is_ready(self) -> bool:
        """While it is not, outputs wait, and only the latest of each is kept."""

    def encode(self, output: Output, level: Level) -> Payload:
        """An output counts as changed when this does. The log shows it for a stop."""

    def send(self, due: Iterable[tuple[str, Payload]], *, lasting: bool) -> None:
        """`lasting` is for stop values: a device that returns should get them, however late."""

    async def make_safe(self, last_words: dict[str, Payload]) -> list[str] | None:
        """Send these and wait until they have arrived, or until it is cancelled.

        Returns the outputs that were refused, or None if it gives up without an answer.
        """


class Dispatcher(Generic[Payload]):
    """Sends a driver's outputs after each scan and between scans, and makes them safe."""

    def __init__(
        self, session: Session, driver: Driver[Payload], peer: str, outputs: Iterable[str]
    ) -> None:
        """`peer` is what the driver talks to, such as a URL. No two drivers have the same."""
        self.session, self.driver, self.peer = session, driver, peer
        self.schedule = OutputSchedule(session.safe, outputs, driver.encode, peer)
        session.safe.peers[peer] = self.schedule.names
        self._faults = FaultyOutputs(session.safe, self.schedule.names, driver.encode)
        self._has_driven = False

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """However it is left, the stop values are the last to be sent."""
        session = self.session
        self.schedule.announce()
        session.on_reload.append(self.schedule.start_over)
        session.resends.append(self.schedule.start_over)
        session.flushes.append(self._flush)
        session.after_scan.append(self._send_due)
        refreshing = session.spawn(self._keep_refreshing())
        try:
            yield
        finally:
            session.after_scan.remove(self._send_due)
            refreshing.cancel()
            failed, was_answered = await self._make_safe()
            if self._has_driven or was_answered:  # else it switched nothing on
                session.not_made_safe += failed

    def connected(self, unknown: Collection[str] | None = None) -> None:
        """Call it each time that the driver reaches its devices, before it yields.

        `unknown` is given if another run had them: the controllers that it tripped or changed.
        """
        self.schedule.start_over()
        if self._has_driven or unknown is not None:
            self.session.safe.recover(clock.now_ns(), unknown, self.peer)
        self._has_driven = True
        self._send_due()

    def resumed(self) -> None:
        """Likewise, after a break that was too short for a device to notice."""
        self.schedule.start_over()
        self._has_driven = True
        self._send_due()

    def is_cut(self, name: str) -> bool:
        """Whether a simulated fault keeps an output's messages from its device."""
        return self._faults.is_cut(name)

    def _send_due(self) -> None:
        runtime = self.session.runtime
        if runtime.is_stepped:  # then each step brings its outputs
            return
        if self.schedule.names:
            runtime.want_wakeup()
        if self.driver.is_ready:
            due = list(self._faults.carry(self.schedule.due(clock.now())))
            self.driver.send(due, lasting=self.session.safe.is_held)
            for name, _ in due if runtime.config.external else ():
                runtime.traffic.sent(name)

    async def _keep_refreshing(self) -> None:
        while True:  # even without outputs, so that the length of an outage is known
            self._send_due()
            await asyncio.sleep(CHECK_EVERY)

    async def _flush(self) -> bool:
        failed, _ = await self._make_safe()
        self.schedule.start_over()
        return not failed

    async def _make_safe(self) -> tuple[list[str], bool]:
        """Returns the outputs that may still be on, and whether there was an answer."""
        last_words, refused = self.schedule.last_words(), None
        if last_words:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FAREWELL):
                    refused = await self.driver.make_safe(last_words)
        failed = list(last_words) if refused is None else refused
        if failed:
            how = "could not be sent to" if refused is None else "were refused by"
            log.error(
                "the safe outputs %s %s, so devices may still be on; check those of %s",
                *(how, self.peer, listed(failed)),
            )
        return failed, refused is not None
