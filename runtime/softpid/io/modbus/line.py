"""One connection or serial line, with one request on it at a time, shared fairly by its units."""

import asyncio
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Awaitable
from dataclasses import dataclass, field
from typing import Any, Protocol

from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from softpid.config.modbus import Modbus
from softpid.io.modbus.ports import Frame, Port, reason
from softpid.live.scan import clock
from softpid.live.session import pause

FIRST_RETRY, LAST_RETRY = 0.25, 2.0
LONGEST_QUIET = 3.0  # how long a reply on a serial line is still waited for, at most
MOST_UNANSWERED = 3  # in a row and by any unit; then a connection may be dead without saying so
_EXCEPTIONS = {
    1: "it does not have that function",
    2: "it has no such register; addresses count from 0, so a manual's 40001 is holding:0",
    3: "it does not take that value",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no way to that unit",
    11: "the unit behind the gateway does not answer",
}


class Unanswered(Exception):
    """No reply that can be trusted came in time."""


class Refused(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code}: {_EXCEPTIONS.get(code, 'it refuses')}")
        self.code = code


class Client(Protocol):
    """A unit, as its line sees it."""

    used: float  # seconds of the line's time

    def due_at(self) -> float: ...

    def serve(self) -> Awaitable[None]:
        """Make one request."""

    def line_changed(self, why: str | None) -> None:
        """With a reason, the line is down."""


@dataclass
class _Debts:
    """A serial reply does not say what it answers. So after a time-out, no reply that looks like
    the missing one is believed until that has come, another has overtaken it, or all is quiet."""

    owed: list[bytes] = field(default_factory=list)  # how each reply would begin
    since: float = 0.0
    quiet_at: float = math.inf

    def is_open(self, start: bytes, now: float) -> bool:
        if now >= self.quiet_at or not self.owed:
            self.owed, self.quiet_at = [], math.inf
        return start in self.owed


class Line:
    def __init__(self, keys: Modbus) -> None:
        self._keys = keys
        self.clients: list[Client] = []
        self.wanted = asyncio.Event()  # set it when a client has something new to do
        self._port: Port | None = None
        self._transactions = itertools.cycle(range(1, 2**16))
        self._awaited: tuple[int, int, bytes, asyncio.Future[bytes]] | None = None
        self._debts: defaultdict[int, _Debts] = defaultdict(_Debts)
        self._unanswered = 0
        self._free_at = 0.0

    async def run(self) -> None:
        delay = FIRST_RETRY
        while True:
            began = clock.now()
            try:
                self._port = port = Port(self._keys, self._on_frame)
                await port.open(self._keys)
                port.closed.add_done_callback(lambda _: self.wanted.set())
                self._unanswered = 0
                for client in self.clients:
                    client.line_changed(None)
                await self._serve(port)
            except OSError as error:
                for client in self.clients:
                    client.line_changed(reason(error))
            finally:
                port.close()
            delay = FIRST_RETRY if clock.now() - began > 2 * LAST_RETRY else delay
            self.wanted.clear()
            await pause(delay, self.wanted)
            delay = min(2 * delay, LAST_RETRY)

    async def _serve(self, port: Port) -> None:
        """Of the units that are due, the one that has had the least time goes first."""
        floor = 0.0
        while not port.closed.done():
            self.wanted.clear()
            now, times = clock.now(), [client.due_at() for client in self.clients]
            due = [client for client, at in zip(self.clients, times, strict=True) if at <= now]
            if not due:
                await pause(min(*times, now + 1) - now, self.wanted)
                continue
            client = min(due, key=lambda one: one.used)
            floor = max(floor, client.used)
            await client.serve()
            client.used = floor + clock.now() - now
        raise port.closed.result()

    @property
    def may_echo(self) -> bool:
        """Until a request that differs from its reply has shown whether it does."""
        return self._port is not None and self._port.echoes is None

    def quiet_at(self, unit: int, start: bytes) -> float:
        """When a request whose reply begins so may be made again."""
        debts = self._debts[unit]
        is_waiting = debts.is_open(start, clock.now()) and debts.quiet_at < math.inf
        return debts.quiet_at if is_waiting else -math.inf

    async def ask(self, keys: Modbus, request: ModbusPDU, start: bytes, size: int) -> ModbusPDU:
        """The reply must begin with `start`, and have `size` bytes. Raises OSError too."""
        port, debts = self._port, self._debts[keys.unit]
        assert port
        if port.is_rtu:
            await asyncio.sleep(self._free_at - clock.now())
            port.pending, port.garbled = b"", 0
        transaction, began = 0 if port.is_rtu else next(self._transactions), clock.now()
        is_doubtful = debts.is_open(start, began)
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._awaited = keys.unit, transaction, start, reply
        pdu = bytes([request.function_code]) + port.decoder.encode(request)
        sent = port.send(Frame(keys.unit, transaction, pdu))
        patience = keys.timeout + (sent + size + 3) * port.byte_time
        either: list[asyncio.Future[Any]] = [reply, port.closed]
        await asyncio.wait(either, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
        self._awaited, now = None, clock.now()
        self._free_at = now + port.gap
        port.doubt_echo()
        if not reply.done():
            raise self._missed(port, keys, start, began)
        self._unanswered, answer = 0, reply.result()
        if is_doubtful:
            debts.quiet_at = now + min(now - debts.since, LONGEST_QUIET)
            raise Unanswered("its reply may be the late one to an earlier request")
        if answer[0] & 0x80:
            raise Refused(answer[-1])
        debts.owed.clear()
        if now - began > patience + keys.timeout:
            raise Unanswered("its reply waited while this process stood still")
        if len(answer) == size and answer.startswith(start):
            with contextlib.suppress(ModbusException):
                return port.decoder.decode(answer)
        raise Unanswered("its reply does not fit the request")

    def _missed(self, port: Port, keys: Modbus, start: bytes, began: float) -> Exception:
        if port.closed.done():
            return port.closed.result()
        debts, is_cut = self._debts[keys.unit], port.pending or port.garbled
        if port.is_rtu and start[0] <= 4:  # the echo of a write says what it answers
            debts.since = debts.since if debts.owed else began
            debts.owed = [*debts.owed[-99:], start]
        self._unanswered += 1
        is_dead = self._unanswered >= max(MOST_UNANSWERED, len(self.clients) + 1)
        if (is_dead and not port.byte_time) or (is_cut and not port.is_rtu):
            what = f"no {'whole ' if is_cut else ''}reply within {keys.timeout:g} s"
            port.close(TimeoutError(f"{what}; check unit, and timeout"))
        if is_cut:
            return Unanswered("its reply was short or garbled; check the wiring, baud and parity")
        settings = "unit, baud and parity" if port.byte_time else "unit"
        return Unanswered(f"no reply within {keys.timeout:g} s; check {settings}, and timeout")

    def _on_frame(self, port: Port, frame: Frame) -> None:
        if self._awaited:
            unit, transaction, start, reply = self._awaited
            is_refusal = frame.pdu[0] == start[0] | 0x80
            if port.is_rtu:
                is_ours = frame.unit == unit and (is_refusal or frame.pdu.startswith(start))
            else:
                is_ours = frame.transaction == transaction and frame.unit == unit
            if is_ours and not reply.done():
                return reply.set_result(frame.pdu)
        self._free_at = clock.now() + port.gap
        owed = self._debts[frame.unit].owed
        if frame.pdu[:2] in owed:
            owed.remove(frame.pdu[:2])
            self.wanted.set()
