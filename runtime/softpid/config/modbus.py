"""The `[modbus.*]` tables, and the keys that put an input or an output in a register."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from softpid.blocks.keys import Number, Period, Word
from softpid.config import paths
from softpid.errors import InputError, nearest
from softpid_plants.declare import Table

TABLES = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}  # by a manual's first digit
BITS, WRITABLE = ("coil", "discrete"), ("coil", "holding")
LIMITS = {
    "uint16": (0, 2**16 - 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint32": (0, 2**32 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "float32": (-3.4e38, 3.4e38),
}
LOOPBACK = "127.0.0.1"
_SERIAL_KEYS = ("baud", "parity", "stop_bits")


class Endpoint(NamedTuple):
    scheme: str  # tcp, rtu, or rtu+tcp for a gateway that passes serial frames on as they are
    host: str  # or the serial device
    port: int = 0

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host and self.port else self.host
        return f"{self.scheme}://{host}" + (f":{self.port}" if self.port else "")


def endpoint(text: str) -> Endpoint:
    scheme, found, rest = text.strip().partition("://")
    wrong = ValueError(
        f"{text[:80]!r} is not a Modbus address; write tcp://HOST:PORT, rtu:///dev/ttyUSB0, or "
        "rtu+tcp://HOST:PORT"
    )
    if found and scheme.lower() == "rtu" and rest.isprintable() and rest.strip("/"):
        return Endpoint("rtu", rest)
    try:
        url = urlsplit(f"//{rest}")
        host, port = (url.hostname or LOOPBACK), url.port
        host.encode("idna")
    except ValueError:
        raise wrong from None
    is_plain = rest and "@" not in rest and not (url.path.strip("/") or url.query or url.fragment)
    if scheme.lower() not in ("tcp", "rtu+tcp") or not is_plain or port == 0:
        raise wrong
    return Endpoint(scheme.lower(), LOOPBACK if host == "localhost" else host, port or 502)


class Register(NamedTuple):
    table: str
    address: int

    def __str__(self) -> str:
        return f"{self.table}:{self.address}"


def meant_by(number: str) -> Register | None:
    """What a manual's 40001 or 400001 stands for."""
    if re.fullmatch(r"[0134]\d{4,5}", number) and 1 <= int(number[1:]) <= 65536:
        return Register(TABLES[number[0]], int(number[1:]) - 1)
    return None


def _register(given: object) -> str:
    text = str(given).strip().lower()[:80]
    table, colon, number = (part.strip() for part in text.partition(":"))
    meant = meant_by(number if colon else text)
    if colon and table not in TABLES.values():
        raise ValueError(f"there is no table {table!r}; {nearest(table, TABLES.values())}")
    is_number = colon and re.fullmatch(r"0x[\da-f]+|[0-9]+", number)
    if is_number and (address := int(number, 16 if "x" in number else 10)) <= 65535:
        return f"{table}:{address}"
    if meant:
        raise ValueError(f'manuals count from 1 and put the table first; write "{meant}" for that')
    raise ValueError(
        f"{text!r} is not a register; write input, holding, coil or discrete and the protocol "
        'address, from 0 to 65535, as in "holding:5"'
    )


def _is_endpoint(text: str) -> str:
    endpoint(text)
    return text


def _parity(given: object) -> object:
    return {"n": "none", "e": "even", "o": "odd"}.get(str(given).strip().lower(), given)


Place = Annotated[str, Field(max_length=300), AfterValidator(_is_endpoint)]


class Modbus(Table):
    """One Modbus unit: a device that softpid asks or, with `listen`, softpid itself."""

    address: Place | None = Field(
        None, description='"tcp://HOST:502", "rtu:///dev/ttyUSB0" or "rtu+tcp://HOST:PORT"'
    )
    listen: Place | None = Field(None, description='serve here instead: "tcp://127.0.0.1:5020"')
    unit: int = Field(1, ge=0, le=255, description="the unit's number, or slave address")
    every: Period = Field(0.1, description="the time between two readings of its inputs")
    timeout: Period = Field(0.5, le=30, description="how long a reply may take, on the wall clock")
    baud: int = Field(9600, ge=50, le=4_000_000, description="of a serial line")
    parity: Annotated[Word[Literal["none", "even", "odd"]], BeforeValidator(_parity)] = Field(
        "none", description="likewise"
    )
    stop_bits: Literal[1, 2] = Field(1, description="likewise")

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.address is None) == (self.listen is None):
            raise ValueError("give either address, to ask a device, or listen, to be one")
        if self.endpoint.scheme != "tcp" and not 1 <= self.unit <= 247:
            raise ValueError("on a serial line, unit is from 1 to 247")
        return self

    @property
    def endpoint(self) -> Endpoint:
        return endpoint(self.address or self.listen or "")


class Mapped(Table):
    """The keys of an input or an output on Modbus."""

    modbus: str | None = Field(None, description="its [modbus] table, in place of `topic`")
    register_: Annotated[str, BeforeValidator(_register)] | None = Field(
        None,
        alias="register",
        description='input, holding, coil or discrete, and the address from 0: "input:2"',
    )
    type: Word[Literal["uint16", "int16", "uint32", "int32", "float32"]] = Field(
        "uint16", description="of the number in the register"
    )
    word_order: Word[Literal["high_first", "low_first"]] = Field(
        "high_first", description="of a number in two registers"
    )
    scale_: Number = Field(1.0, alias="scale", description="what one count of the register is")

    @property
    def at(self) -> Register:
        table, _, address = (self.register_ or "").partition(":")
        return Register(table, int(address))

    @property
    def is_bit(self) -> bool:
        return self.register_ is not None and self.register_.startswith(BITS)

    @property
    def size(self) -> int:
        """In registers, or bits."""
        return 2 if self.type.endswith("32") else 1

    def check_mapping(self) -> None:
        given = {key.removesuffix("_") for key in self.model_fields_set}
        if self.modbus is None:
            for key in given & {"register", "type", "word_order", "scale", "fault_bits"}:
                raise ValueError(f"{key} is for Modbus; name the [modbus] table with modbus")
            return
        for key in given & set(_MQTT_KEYS):
            raise ValueError(f"{key} is for MQTT; leave it out with modbus")
        if self.register_ is None:
            raise ValueError('modbus needs register, as in register = "holding:0"')
        if self.is_bit and given & {"type", "word_order"}:
            raise ValueError(f"a {self.at.table} is one bit; leave out type and word_order")
        if self.at.address + self.size > 65536:
            raise ValueError("its second register would lie beyond 65535")
        if abs(self.scale_) < 1e-15:
            raise ValueError("scale must not be 0")


_MQTT_KEYS = (
    *("topic", "path", "availability", "online", "timestamp", "trust_retained", "poll"),
    "template",
)


def check_map(
    units: Mapping[str, Modbus], inputs: Mapping[str, Mapped], outputs: Mapping[str, Mapped]
) -> None:
    """Also spells each `modbus` key as its table is."""
    first: dict[Endpoint, str] = {}
    for name, unit in units.items():
        other = units[other_name := first.setdefault(unit.endpoint, name)]
        keys = _SERIAL_KEYS if unit.endpoint.scheme == "rtu" else ()
        is_alike = all(getattr(unit, key) == getattr(other, key) for key in keys)
        if not is_alike or (keys and bool(unit.listen) != bool(other.listen)):
            raise InputError(f"modbus.{name}: modbus.{other_name} uses the same line otherwise")
        twins = (
            k for k, one in units.items() if (one.listen, one.unit) == (unit.listen, unit.unit)
        )
        if unit.listen and (twin := next(twins)) != name:
            raise InputError(f"modbus.{name}: modbus.{twin} is that unit already; change unit")
    taken: dict[tuple[object, ...], str] = {}
    for where, keys_, is_output in _on_modbus(inputs, outputs):
        if (name := paths.match(keys_.modbus or "", units) or "") not in units:
            hint = nearest(keys_.modbus or "", units)
            raise InputError(f"{where}.modbus: there is no [modbus.{keys_.modbus}]; {hint}")
        keys_.modbus, unit, (table, address) = name, units[name], keys_.at
        if is_output != bool(unit.listen) and table not in WRITABLE:
            raise InputError(
                f"{where}.register: Modbus cannot write the {table} table; use holding or coil"
            )
        for one in range(address, address + keys_.size) if is_output or unit.listen else ():
            place = unit.endpoint, bool(unit.listen), unit.unit, table, one
            if taken.setdefault(place, where) != where:
                raise InputError(f"{where}.register: {taken[place]} has {table}:{one} too")


def _on_modbus(
    inputs: Mapping[str, Mapped], outputs: Mapping[str, Mapped]
) -> Iterator[tuple[str, Mapped, bool]]:
    for section, tables in (("input", inputs), ("output", outputs)):
        for name, keys in tables.items():
            if keys.modbus is not None:
                yield f"{section}.{name}", keys, section == "output"
