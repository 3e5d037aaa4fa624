"""The `Driver` for one device that softpid asks."""

import asyncio
import math
from collections.abc import Iterable

from softpid.errors import listed, log
from softpid.io.driver import Dispatcher
from softpid.io.inputs import Intake
from softpid.io.modbus import registers
from softpid.io.modbus.line import Line, Unanswered
from softpid.io.modbus.reader import STRIKES, Reader
from softpid.io.modbus.writer import Writer
from softpid.live.scan import clock
from softpid.live.session import Session
from softpid.live.throttle import Throttle

REST = 3.0  # times its time-out, between two tries of a unit that is down
LONGEST_REST = 3.0  # seconds
SUSPENDED = 1.0  # seconds of Ctrl-Z, after which only a new reading switches anything on


class Unit:
    encode = staticmethod(registers.count_for)

    def __init__(self, session: Session, name: str, line: Line) -> None:
        self._session, self._line, self._name = session, line, f"modbus.{name}"
        config, runtime = session.config, session.runtime
        self._keys = keys = config.modbus[name]
        inputs = ((k, table) for k, table in config.input.items() if table.modbus == name)
        intakes = {k: Intake(runtime, k, table.place) for k, table in inputs}
        self._reader = Reader(line, keys, intakes, runtime.speed)
        self._writer = Writer(session, line, keys)
        self._outputs = [k for k, output in config.output.items() if output.modbus == name]
        self.dispatcher = Dispatcher(session, self, self._name, self._outputs)
        self.used = self._resting_until = 0.0
        self._is_connected = self._is_down = self._read_last = self._is_stopping = False
        self._sent_at = math.inf
        self._failures, self._lines = 0, Throttle(10.0, 5)
        session.links[self._name] = "connecting"
        line.clients.append(self)

    # As a driver.

    @property
    def is_ready(self) -> bool:
        return self._is_connected and not (self._is_down and self._can_be_tried)

    @property
    def _can_be_tried(self) -> bool:
        """Without live values: by a reading, or by a stop value."""
        return bool(self._reader.intakes or self.dispatcher.schedule.last_words())

    def send(self, due: Iterable[tuple[str, float]], *, lasting: bool) -> None:
        writer, before, self._sent_at = self._writer, self._sent_at, clock.now()
        if self._session.safe.is_held and self._sent_at - before > SUSPENDED:
            self._reader.lose_all("the run was suspended")
        for name, count in due:
            # A module's watchdog must run out if the scan hangs.
            if not (self._is_stuck() and writer.written.get(name) == count and not writer.waiting):
                writer.waiting[name] = count
                self._line.wanted.set()

    async def make_safe(self, last_words: dict[str, float]) -> list[str] | None:
        writer, self._is_stopping, self._resting_until = self._writer, True, 0.0
        try:
            writer.forget()
            while missing := {k: v for k, v in last_words.items() if writer.written.get(k) != v}:
                writer.waiting |= missing
                self._line.wanted.set()
                await asyncio.sleep(0.005 if self._is_connected else 0.25)
        finally:
            self._is_stopping = False
        return [name for name in last_words if name in writer.refused]

    def _is_stuck(self) -> bool:
        return self._session.safe.is_stuck(clock.now_ns())

    # As a client of its line.

    def due_at(self) -> float:
        if self._writer.waiting:
            return 0.0 if self._is_urgent else self._resting_until
        if self._is_stopping or self._is_stuck():  # any request would feed some watchdogs
            return math.inf
        return max(self._reader.due_at(), self._resting_until)

    @property
    def _is_urgent(self) -> bool:
        """It does not answer, and some of its stop values have not yet been sent at all."""
        is_failing = self._is_down or (self._is_stopping and self._failures > 0)
        return is_failing and bool(self._writer.unsent)

    async def serve(self) -> None:
        """Writes and readings take turns."""
        is_urgent = self._is_urgent
        may_read = not (self._read_last or self._is_stopping or self._is_stuck() or is_urgent)
        reads = not self._writer.waiting or (may_read and self._reader.due_at() <= clock.now())
        self._read_last = reads
        try:
            await (self._reader.read() if reads else self._writer.write(in_a_hurry=is_urgent))
        except Unanswered as silence:
            self._failures += 1
            if self._failures >= STRIKES:
                self._go_down(str(silence))
            if self._failures > 1 and not self._is_stopping:
                self._resting_until = clock.now() + min(REST * self._keys.timeout, LONGEST_REST)
        else:
            self._failures = 0
            self._come_up()

    def line_changed(self, why: str | None) -> None:
        self._is_connected = why is None
        self._writer.waiting.clear()
        if why is None:
            self._resting_until = 0.0
            self._line_is_up()
        elif self._session.links[self._name].startswith("connected"):
            # Some gateways hang up now and then. It is a fault only if the next attempt fails.
            self._session.links[self._name] = "connecting"
            if self._lines.allows():
                log.info("%s: %s; connecting again", self._name, why)
        else:
            self._go_down(why)

    def _line_is_up(self) -> None:
        if self._is_down and not self._can_be_tried:
            self._is_down = False
            self.dispatcher.connected()
        elif self._is_down:
            self._keep_safe()
        else:
            self.dispatcher.resumed()

    def _go_down(self, why: str) -> None:
        links = self._session.links
        if (not self._is_down or links[self._name] != why) and self._lines.allows():
            log.warning("%s (%s): %s", self._name, self._keys.endpoint, why)
        links[self._name] = why
        if not self._is_down:
            self._reader.lose_all(why)
            for name in self._outputs:
                self._session.note_output(name, has_failed=True)
        self._is_down = True
        self._keep_safe()

    def _keep_safe(self) -> None:
        """It may still hear us, and our requests would then keep its watchdog from running out."""
        if self._can_be_tried and not self._is_stopping:
            self._writer.waiting = dict(self.dispatcher.schedule.last_words())

    def _come_up(self) -> None:
        links, refused = self._session.links, self._writer.refused
        if not links[self._name].startswith("connected"):
            if self._lines.allows():
                log.info(
                    "%s: unit %d answers on %s", self._name, self._keys.unit, self._keys.endpoint
                )
            for name in self._outputs:
                self._session.note_output(name, has_failed=name in refused)
        trouble = f", but it refuses the output {listed(sorted(refused))}" if refused else ""
        links[self._name] = f"connected{trouble}"
        if self._is_down:
            self._is_down = False
            self.dispatcher.connected()
