"""`softpid.read_inputs`: what each input reads now. Nothing is written or published."""

import asyncio
import contextlib
import math
import secrets
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypedDict

from softpid.config.devices import Address, Mqtt, broker_address, broker_option
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.errors import InputError, log
from softpid.io.inputs import Intake
from softpid.io.modbus import registers
from softpid.io.modbus.line import Line, Unanswered
from softpid.io.modbus.reader import Reader
from softpid.io.modbus.server import Registers, listening
from softpid.io.modbus.service import by_endpoint
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.client.dialer import Dialer
from softpid.io.mqtt.client.failures import reason
from softpid.io.mqtt.client.login import Login
from softpid.io.mqtt.inbox import routes_to
from softpid.live.scan import clock
from softpid.live.scan.traffic import Traffic


class InputReading(TypedDict):
    place: str  # its topic or register
    raw: float | str | None  # the register's number, or the payload
    words: list[int]  # of a register
    value: float | None  # after scaling; None unless it is good
    quality: str
    otherwise: dict[str, float | None]  # the same words, with another sign or word order
    note: str  # why it is not good


class _Look:
    """Stands in for the scan."""

    speed, is_stepped = 1.0, False

    def __init__(self, config: Config) -> None:
        self.config, self.traffic = config, Traffic(config, clock.now)
        self.intakes = {name: Intake(self, name, keys.place) for name, keys in config.input.items()}
        self.found = {
            name: InputReading(
                place=keys.place,
                raw=None,
                words=[],
                value=None,
                quality="bad",
                otherwise={},
                note="",
            )
            for name, keys in config.input.items()
        }
        self.settled: set[str] = set()

    def feed(self, name: str, reading: float, age: float = 0.0) -> None:
        is_stale = age > self.config.input[name].stale_after
        self.found[name] |= {"value": reading, "quality": "stale" if is_stale else "good"}
        self.settled.add(name)

    def fail(self, name: str) -> None:
        self.found[name] |= {"value": None, "quality": "bad"}
        self.settled.add(name)

    def take(self, intake: Intake, words: Sequence[int], age: float) -> None:
        keys = intake.keys
        sizes = ("uint16", "int16") if keys.size == 1 else ("uint32", "int32", "float32")
        orders = ("high_first", "low_first")[: keys.size]
        otherwise = {
            kind if keys.size == 1 else f"{kind} {order}": registers.number_in(words, kind, order)
            for kind in (() if keys.is_bit else sizes)
            for order in orders
            if kind != keys.type or (keys.size > 1 and order != keys.word_order)
        }
        raw = registers.number_in(words, keys.type, keys.word_order)
        self.found[intake.name] |= {"raw": _finite(raw), "words": list(words)}
        self.found[intake.name]["otherwise"] = {k: _finite(v) for k, v in otherwise.items()}
        registers.take(intake, words, age)

    def on(self, unit: str | None) -> dict[str, Intake]:
        return {k: intake for k, intake in self.intakes.items() if intake.keys.modbus == unit}


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def read_inputs(
    config: ConfigLike,
    *,
    values: Mapping[str, object] | None = None,
    broker: str | None = None,
    wait: float = 5.0,
) -> dict[str, InputReading]:
    """Each input's raw and scaled value and quality, once all have come or after `wait` seconds.

    For example:

        for name, reading in softpid.read_inputs("rack.toml").items():
            print(name, reading["raw"], reading["value"], reading["quality"])
    """
    config = config_of(config, values)
    if not config.input:
        raise InputError(f"{config.source or 'config'}: it has no [input] to read")
    address = broker_address(config.mqtt.broker) if config.mqtt else None
    address = broker_option(broker) if broker else address
    if address and not address.port and any(keys.topic for keys in config.input.values()):
        raise InputError(
            "no device can be on a broker that is not running; give its URL as --broker"
        )
    look = _Look(config)
    log.addFilter(quiet := lambda _: False)  # each reason is in the table instead
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_look(look, address, wait))
    finally:
        log.removeFilter(quiet)
    for name, reading in look.found.items():
        if reading["quality"] != "good":
            has_come = reading["raw"] is not None
            silence = "its value is old" if has_come else f"nothing came within {wait:g} s"
            reading["note"] = str(look.traffic.complaints.get(name, silence))
    return look.found


async def _look(look: _Look, address: Address | None, wait: float) -> None:
    config = look.config
    async with contextlib.AsyncExitStack() as stack:
        jobs = [_subscribe(look, address)] if look.on(None) else []
        for names in by_endpoint(config, served=True):
            units = {config.modbus[k].unit: Registers(look.on(k), look.take) for k in names}
            await stack.enter_async_context(listening(names[0], config.modbus[names[0]], units))
        for names in by_endpoint(config, served=False):
            line = Line(config.modbus[names[0]])
            readers = (Reader(line, config.modbus[k], look.on(k), take=look.take) for k in names)
            line.clients += [_Asking(reader) for reader in readers if reader.intakes]
            jobs += [line.run()] if line.clients else []
        tasks, end = [asyncio.create_task(job) for job in jobs], clock.now() + wait
        while len(look.settled) < len(look.found) and clock.now() < end:
            await asyncio.sleep(0.01)
        for task in tasks:
            if task.done():
                task.result()
            task.cancel()


class _Asking:
    used = 0.0

    def __init__(self, reader: Reader) -> None:
        self._reader, self.due_at = reader, reader.due_at

    async def serve(self) -> None:
        with contextlib.suppress(Unanswered):
            await self._reader.read()

    def line_changed(self, why: str | None) -> None:
        if why:
            self._reader.lose_all(why)


async def _subscribe(look: _Look, address: Address | None) -> None:
    intakes, settings = look.on(None), look.config.mqtt or Mqtt.model_validate({})
    routes = routes_to(intakes.values())

    def receive(topic: str, payload: bytes, retained: bool, waited: float) -> None:
        for name in (name for name, intake in intakes.items() if intake.keys.topic == topic):
            look.found[name]["raw"] = payload[:200].decode(errors="replace")
            if retained:
                look.traffic.complaints[name] = "it is retained, and so of unknown age"
        for handler in routes.get(topic, ()):
            handler(payload, retained, waited)

    why = "there is no [mqtt] table and no --broker"
    if address:
        login = Login(settings, address, look.config.folder, f"softpid{secrets.token_hex(6)}")
        try:
            new = partial(BrokerConnection, login, receive, None)
            connection = await Dialer(is_old=address.embedded).connect(new, in_a_hurry=False)
            try:
                await connection.listen(routes)
                await connection.until(lambda: False, 0.05)
            finally:
                connection.abandon()
        except OSError as error:
            why = f"{address}: {reason(error, address, settings)}"
    for name in intakes:
        look.traffic.complaints[name] = why
        look.fail(name)
