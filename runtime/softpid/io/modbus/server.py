"""softpid as a Modbus device: others read its outputs, and may write only its inputs."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException

from softpid.config.devices import Input
from softpid.config.modbus import Mapped, Modbus
from softpid.errors import InputError, log
from softpid.io.driver import Dispatcher
from softpid.io.inputs import Intake, SensorFault, scaled
from softpid.io.modbus import registers
from softpid.io.modbus.ports import Frame, Port, reason
from softpid.io.modbus.reader import Take
from softpid.live.scan import clock
from softpid.live.session import Session

MOST_CLIENTS = 64
MOST_WAITING = 256  # requests of all clients together
LATE_REFRESH = 0.25  # seconds that a busy machine may take over one
LINGER = 2.0  # seconds for which a stop waits for its values to be read
_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
_TABLES |= dict.fromkeys((3, 6, 16, 23), "holding")


class Registers:
    """One unit's inputs, under the names that pymodbus asks a datastore by."""

    def __init__(self, intakes: Mapping[str, Intake], take: Take = registers.take) -> None:
        self._intakes, self._take = intakes, take
        self._inputs = _by_place({name: intake.keys for name, intake in intakes.items()})
        self._held: dict[tuple[str, int], int] = {}

    def word_at(self, table: str, address: int) -> int | ExcCodes:
        if (table, address) not in self._inputs:
            return ExcCodes.ILLEGAL_ADDRESS
        name, index = self._inputs[table, address]
        return self._held.get((table, address), _no_value(self._intakes[name].keys, index))

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int
    ) -> list[int] | ExcCodes:
        words = [self.word_at(_TABLES[function], one) for one in range(address, address + count)]
        return min((word for word in words if isinstance(word, ExcCodes)), default=None) or words

    async def async_setValues(
        self, unit: int, function: int, address: int, values: Sequence[int]
    ) -> ExcCodes | None:
        table, words = _TABLES[function], [*map(int, values)]
        found = [self._inputs.get((table, address + i)) for i in range(len(words))]
        if not all(found):
            return ExcCodes.ILLEGAL_ADDRESS
        names = [place[0] for place in found if place]
        parts = {
            name: [w for k, w in zip(names, words, strict=True) if k == name] for name in names
        }
        if any(len(part) != self._intakes[name].keys.size for name, part in parts.items()):
            return ExcCodes.ILLEGAL_ADDRESS  # half a number would be a wild one
        if wrong := [k for k, part in parts.items() if not _is_valid(self._intakes[k].keys, part)]:
            for name in wrong:  # the old number may be a demand that its sender has given up
                self._intakes[name].fail("a number outside valid was written, and refused")
            return ExcCodes.ILLEGAL_VALUE
        self._held |= {(table, address + i): word for i, word in enumerate(words)}
        for name, part in parts.items():
            self._take(self._intakes[name], part, 0.0)
        return None


def _no_value(keys: Mapped, index: int) -> int | ExcCodes:
    """A register cannot fall silent, and must not pass an old number off as a new one."""
    is_float = keys.type == "float32"
    return registers.words_of(keys, math.nan)[index] if is_float else ExcCodes.DEVICE_FAILURE


def _is_valid(keys: Input, words: Sequence[int]) -> bool:
    """A fault is taken, as the input must go bad. A number outside `valid` is refused."""
    count = registers.number_in(words, keys.type, keys.word_order)
    if not keys.valid or keys.on or keys.fault_bits or count in keys.sentinels:
        return True
    try:
        reading = scaled(keys.model_copy(update={"valid": None}), count * keys.scale_)
    except SensorFault:
        return True
    return keys.valid[0] <= reading <= keys.valid[1]


def _by_place(tables: Mapping[str, Mapped]) -> dict[tuple[str, int], tuple[str, int]]:
    """For each register: whose it is, and which of that one's words."""
    return {
        (keys.at.table, keys.at.address + index): (name, index)
        for name, keys in tables.items()
        for index in range(keys.size)
    }


class ServedUnit(Registers):
    """With the outputs too, whose `Driver` it is."""

    encode = staticmethod(registers.count_for)
    is_ready = True

    def __init__(self, session: Session, name: str) -> None:
        config, self._session = session.config, session
        inputs = ((k, table) for k, table in config.input.items() if table.modbus == name)
        super().__init__({k: Intake(session.runtime, k, table.place) for k, table in inputs})
        outputs = {k: output for k, output in config.output.items() if output.modbus == name}
        self._outputs = _by_place(outputs)
        self._words: dict[str, tuple[list[int], float]] = {}  # each until a time
        self._read_at: dict[str, float] = {}
        self.dispatcher = Dispatcher(session, self, f"modbus.{name}", outputs)

    def word_at(self, table: str, address: int) -> int | ExcCodes:
        if (table, address) not in self._outputs:
            return super().word_at(table, address)
        name, index = self._outputs[table, address]
        words, until = self._words.get(name, ([], 0.0))
        now = self._read_at[name] = clock.now()
        is_fresh = now < until + (0.0 if self.dispatcher.is_cut(name) else LATE_REFRESH)
        if until == math.inf or (is_fresh and not self.dispatcher.schedule.is_silent(name)):
            return words[index]
        return _no_value(self._session.config.output[name], index)

    def send(self, due: Iterable[tuple[str, float]], *, lasting: bool) -> None:
        outputs, speed = self._session.config.output, max(self._session.runtime.speed, 1.0)
        for name, count in due:
            life = math.inf if lasting else 2 * outputs[name].refresh / speed
            self._words[name] = registers.words_of(outputs[name], count), clock.now() + life

    async def make_safe(self, last_words: dict[str, float]) -> list[str] | None:
        """They have arrived once each has been read, if anybody has been reading it."""
        self.send(last_words.items(), lasting=True)
        began = clock.now()
        followed = [k for k in last_words if began - self._read_at.get(k, -math.inf) < LINGER]
        while (
            any(self._read_at[name] < began for name in followed) and clock.now() < began + LINGER
        ):
            await asyncio.sleep(0.005)
        for name in (name for name in followed if self._read_at[name] < began):
            log.warning("output.%s: nobody has read its safe value", name)
        return []


@contextlib.asynccontextmanager
async def listening(name: str, keys: Modbus, units: Mapping[int, Registers]) -> AsyncIterator[None]:
    requests: asyncio.Queue[tuple[Port, Frame]] = asyncio.Queue(MOST_WAITING)
    ports: list[Port] = []

    def on_frame(port: Port, frame: Frame) -> None:
        if requests.full():
            return port.close()
        requests.put_nowait((port, frame))
        ports.sort(key=lambda other: other is port)

    def new_port() -> Port:
        ports[:] = [port for port in ports if not port.closed.done()]
        if len(ports) >= MOST_CLIENTS:  # the one that has been idle longest may be long gone
            ports[0].close()
        ports.append(Port(keys, on_frame))
        return ports[-1]

    async def answer() -> None:
        while True:
            port, frame = await requests.get()
            if pdu := await _reply(port, frame, units):
                await asyncio.sleep(port.gap)  # which also lets the rest of the run have its turn
                port.send(frame._replace(pdu=pdu))

    async def keep_open(port: Port) -> None:
        while True:
            log.warning("modbus.%s: %s", name, await port.closed)
            while True:
                await asyncio.sleep(1.0)
                with contextlib.suppress(OSError):
                    port = await new_port().open(keys)
                    break

    with contextlib.ExitStack() as stack:
        scheme, host, number = keys.endpoint
        try:
            if scheme == "rtu":
                stack.callback(asyncio.create_task(keep_open(await new_port().open(keys))).cancel)
            else:
                server = await asyncio.get_running_loop().create_server(new_port, host, number)
                stack.callback(server.close)
        except OSError as error:
            raise InputError(
                f"modbus.{name}: cannot listen on {keys.endpoint}: {reason(error)}"
            ) from None
        stack.callback(asyncio.create_task(answer()).cancel)
        try:
            yield
        finally:
            await asyncio.sleep(0.02)  # the last reply
            stack.close()
            for port in ports:
                port.close()


async def _reply(port: Port, frame: Frame, units: Mapping[int, Registers]) -> bytes | None:
    function = frame.pdu[0]
    is_anybody = frame.unit == 0 or (frame.unit == 255 and not port.is_rtu)
    unit = units.get(frame.unit) or (next(iter(units.values())) if is_anybody else None)
    if unit is None:
        return None if port.is_rtu else bytes([function | 0x80, ExcCodes.GATEWAY_NO_RESPONSE])
    try:
        if function not in _TABLES:
            return bytes([function | 0x80, ExcCodes.ILLEGAL_FUNCTION])
        reply = await port.decoder.decode(frame.pdu).datastore_update(cast(Any, unit), frame.unit)
        pdu = bytes([reply.function_code]) + port.decoder.encode(reply)
    except (ModbusException, ValueError):
        pdu = bytes([function | 0x80, ExcCodes.ILLEGAL_VALUE])
    return None if port.is_rtu and frame.unit == 0 else pdu  # nobody answers a broadcast
