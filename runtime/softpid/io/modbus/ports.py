"""The bytes of a socket or a serial line, and the frames in them."""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import serial
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from softpid.config.modbus import Modbus

CONNECT_WITHIN = 2.0
LONGEST_FRAME = 260
SINGLE_WRITES = (5, 6)
_ADVICE = {
    errno.ECONNREFUSED: "check the port, and that no other client has its only connection",
    errno.ENOENT: "check the device's name, and that the adapter is plugged in",
    errno.EACCES: "add this user to the group dialout, or listen on a port above 1023",
    errno.EAGAIN: "another program has the line",
    errno.EADDRINUSE: "another program listens there",
}


class Frame(NamedTuple):
    unit: int
    transaction: int  # 0 on a serial line
    pdu: bytes


def reason(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return "the host's name is not known"
    if isinstance(error, TimeoutError) and not error.args:
        return "it does not answer; check the address and the network"
    if not error.errno:
        return str(error)
    return "; ".join(filter(None, (os.strerror(error.errno).lower(), _ADVICE.get(error.errno))))


class Port(asyncio.Protocol):
    """It hands on each whole frame, and is `closed`, with a reason, when it fails."""

    def __init__(self, keys: Modbus, on_frame: Callable[["Port", Frame], None]) -> None:
        self.is_rtu, self._on_frame = keys.endpoint.scheme != "tcp", on_frame
        self.decoder = DecodePDU(is_server=keys.listen is not None)
        self._framer = (FramerRTU if self.is_rtu else FramerSocket)(self.decoder)
        self.closed: asyncio.Future[OSError] = asyncio.get_running_loop().create_future()
        self.pending = b""  # the start of a frame
        self.garbled = 0  # bytes that were part of no frame
        self._transport: asyncio.Transport | None = None
        self._line: serial.Serial | None = None
        # Some two-wire adapters give back what is sent, which for a single write is its reply.
        self.echoes: bool | None = None if self.is_rtu else False
        self._echo, self._echo_due, self._is_telling = b"", 0.0, False
        self._heard_at, self._is_server = 0.0, keys.listen is not None
        # 11 bits to a character; the standard's gap is 3.5 of them, and no less than 1.75 ms.
        self.byte_time = 11 / keys.baud if keys.endpoint.scheme == "rtu" else 0.0
        self.gap = max(3.5 * self.byte_time, 0.00175) if self.byte_time else 0.0

    async def open(self, keys: Modbus) -> "Port":
        loop, (scheme, host, number) = asyncio.get_running_loop(), keys.endpoint
        if scheme != "rtu":
            async with asyncio.timeout(CONNECT_WITHIN):
                await loop.create_connection(lambda: self, host, number)
            return self
        settings: dict[str, Any] = {"parity": keys.parity[0].upper(), "stopbits": keys.stop_bits}
        try:
            self._line = serial.Serial(
                host, keys.baud, timeout=0, write_timeout=0, exclusive=True, **settings
            )
        except OSError:
            raise
        except Exception as error:  # termios has errors of its own
            raise OSError(f"the line does not take these settings: {error}") from None
        if os.name == "posix":
            loop.add_reader(self._line.fileno(), self._read_line)
        else:
            self._poll_line()
        return self

    def _poll_line(self) -> None:
        if not self.closed.done():
            self._read_line()
            asyncio.get_running_loop().call_later(0.002, self._poll_line)

    def _read_line(self) -> None:
        assert self._line
        try:
            data = self._line.read(4096)
        except OSError:
            return self.close(ConnectionError("the serial line has gone"))
        if data:
            self.data_received(data)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(ConnectionError("the other side closed the connection"))

    def pause_writing(self) -> None:
        self.close(ConnectionError("the other side reads nothing"))

    def data_received(self, data: bytes) -> None:
        now = asyncio.get_running_loop().time()
        # An adapter delivers in bursts, so only a long pause marks the end of a broken frame.
        if self.is_rtu and self._is_server and now - self._heard_at > max(10 * self.gap, 0.05):
            self.pending = b""
        self.pending, self._heard_at = self.pending + data, now
        if self._echo and self._awaits_echo(now):
            return
        while self.pending and not self.closed.done():
            size = self._rtu_size() if self.is_rtu else self._tcp_size()
            if size > len(self.pending):
                return
            whole = self.pending[:size]
            used, unit, transaction, pdu = self._framer.decode(whole) if size else (0, 0, 0, b"")
            if pdu and used == size:
                self.pending = self.pending[size:]
                self._on_frame(self, Frame(unit, transaction, pdu))
            elif self.is_rtu:
                self.pending, self.garbled = self.pending[1:], self.garbled + 1
            else:
                self.close(ConnectionError("it sends what is not Modbus TCP; try rtu+tcp://"))

    def _awaits_echo(self, now: float) -> bool:
        """Takes it out of what has come."""
        if self._is_server and not self.echoes and now > self._echo_due:
            self.doubt_echo()
        elif self._echo in self.pending:
            self.pending, self._echo = self.pending.partition(self._echo)[2], b""
            self.echoes = True if self._is_telling else self.echoes
        # A line that turns round may put a stray byte first.
        return bool(self._echo) and any(
            self._echo.startswith(rest) for rest in (self.pending, self.pending[1:])
        )

    def doubt_echo(self) -> None:
        """Call it once the echo of the last frame would have come."""
        if self.echoes is None and self._is_telling:
            self.echoes = False
        self._echo = b""

    def _tcp_size(self) -> int:
        """Of the next frame, as far as it is known; 0 if there is none here."""
        if len(self.pending) < 6:
            return 6
        size = 6 + int.from_bytes(self.pending[4:6])
        return size if self.pending[2:4] == b"\0\0" and 8 <= size <= LONGEST_FRAME else 0

    def _rtu_size(self) -> int:
        try:
            return int(self.decoder.calculateRtuFrameSize(self.pending))
        except (IndexError, struct.error):
            return LONGEST_FRAME if len(self.pending) < 12 else 0

    def send(self, frame: Frame) -> int:
        """Returns the number of bytes."""
        data = self._framer.encode(frame.pdu, frame.unit, frame.transaction)
        if self.echoes is not False:
            self._echo, self._is_telling = data, frame.pdu[0] not in SINGLE_WRITES
            self._echo_due = self.closed.get_loop().time() + len(data) * self.byte_time + 0.02
        try:
            if self._line:
                self._line.write(data)
            elif self._transport:
                self._transport.write(data)
        except OSError:
            self.close(ConnectionError("the serial line has gone"))
        return len(data)

    def close(self, why: OSError | None = None) -> None:
        if self.closed.done():
            return
        self.closed.set_result(why or ConnectionError("it is closed"))
        if self._line:
            if os.name == "posix":
                self.closed.get_loop().remove_reader(self._line.fileno())
            self._line.close()
        elif self._transport:
            self._transport.abort()
