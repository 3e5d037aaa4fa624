"""The `[mqtt]`, `[input.*]` and `[output.*]` tables."""

import json
import re
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from softpid.blocks.field.input import InputBlock
from softpid.blocks.keys import Duration, Number, Period, Range, Wire, Word
from softpid.config.link_faults import LinkFaults
from softpid.config.modbus import Mapped
from softpid.errors import InputError
from softpid_plants.declare import Table

PASSWORD_VARIABLE = "SOFTPID_MQTT_PASSWORD"
PLACEHOLDER = "{value}"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_UNSENDABLE = r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]"


class Address(NamedTuple):
    """Where a broker is. An embedded one may have port 0, for any that is free."""

    host: str
    port: int
    tls: bool = False
    embedded: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def broker_address(text: str) -> Address:
    text = text.strip()
    if "@" in text:  # not quoted back, as it may hold a password
        raise ValueError(
            "leave the user and password out of the URL; give mqtt.username, and put the "
            f"password in the environment variable {PASSWORD_VARIABLE}"
        )
    wrong = ValueError(
        f"{text[:80]!r} is not a broker; write mqtt://HOST:PORT, mqtts://HOST:PORT for TLS, "
        '"embedded" or "embedded:PORT"'
    )
    try:
        url = urlsplit(text if "://" in text else f"mqtt://{text}")
        host, port = url.hostname or "", url.port
        host.encode("idna")
    except ValueError:
        raise wrong from None
    extra = url.path.strip("/") or url.query or url.fragment
    if url.scheme not in _PORTS or extra or not re.fullmatch(r"[\w.:%-]{1,253}", host):
        raise wrong
    if host == "embedded" and "://" not in text:
        return Address("127.0.0.1", _PORTS["mqtt"] if port is None else port, embedded=True)
    if port == 0:
        raise wrong
    return Address(host, port or _PORTS[url.scheme], tls=url.scheme == "mqtts")


def broker_option(text: str) -> Address:
    try:
        return broker_address(text)
    except ValueError as error:
        raise InputError(f"--broker: {error}") from None


def _topic(text: str) -> str:
    if "+" in text or "#" in text:
        raise ValueError(f"{text[:80]!r} has a wildcard; name one topic, without + or #")
    if not text or text != text.strip() or re.search(_UNSENDABLE, text):
        raise ValueError(f"{text[:80]!r} is empty, or has a stray space or an invisible character")
    return text


def _payload(value: object) -> object:
    return json.dumps(value) if isinstance(value, bool | int) else value


def _apart(ends: tuple[float, float]) -> tuple[float, float]:
    if abs(ends[1] - ends[0]) < 1e-15:
        raise ValueError("the two ends must differ")
    return ends


Topic = Annotated[str, Field(max_length=1000), AfterValidator(_topic)]
Payload = Annotated[str, Field(min_length=1, max_length=4000), BeforeValidator(_payload)]
JsonPath = Annotated[str, Field(min_length=1, max_length=200)]
Ends = Annotated[tuple[Number, Number], AfterValidator(_apart)]


class Mqtt(Table):
    """The broker, and what is published on it."""

    broker: str = Field(
        "mqtt://127.0.0.1:1883",
        description='a URL, with mqtts:// for TLS; "embedded" starts a broker on loopback',
    )
    publish_every: Period = Field(1.0, description="wall-clock time between two publications")
    publish: list[str] | None = Field(
        None, description="the blocks to publish; by default those that take commands, else plants"
    )
    commands: bool = Field(False, description="whether anybody may write over MQTT")
    username: str | None = Field(None, max_length=1000, description="the user to log in as")
    password_env: str | None = Field(
        None, description=f"the environment variable with the password; else {PASSWORD_VARIABLE}"
    )
    ca_file: str | None = Field(
        None, description="PEM file of the authority to trust; by default the system's"
    )
    cert_file: str | None = Field(None, description="PEM file of a client certificate")
    key_file: str | None = Field(None, description="PEM file of its key, if that is apart")
    keepalive: Duration = Field(
        5.0, ge=1, le=65535, description="a silent broker is given up after twice this"
    )
    discovery: bool = Field(False, description="announce the loops to Home Assistant")
    discovery_prefix: Topic = Field("homeassistant", description="as set in Home Assistant")

    @model_validator(mode="before")
    @classmethod
    def _no_secret(cls, given: object) -> object:
        if isinstance(given, dict) and any(str(key).lower() == "password" for key in given):
            raise ValueError(
                f"keep the password out of the file; put it in the environment variable "
                f"{PASSWORD_VARIABLE}, or name another with password_env"
            )
        return given

    @field_validator("broker")
    @classmethod
    def _is_address(cls, text: str) -> str:
        broker_address(text)
        return text

    @field_validator("password_env")
    @classmethod
    def _is_variable(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,99}", name):
            raise ValueError("must be the name of an environment variable, not the password")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password_env and not self.username:
            raise ValueError("password_env needs username")
        return self


class Poll(Table):
    """A request that makes a device report."""

    topic: Topic = Field(description="the topic to publish on")
    payload: Payload = Field(description="the request")
    every: Period = Field(10.0, description="the time between two requests")


class Switched(Mapped):
    """The keys that inputs and outputs share."""

    topic: Topic = Field("", description="the device's topic, unless it is on Modbus")
    on: Payload | None = Field(None, description="the word for on, which stands for 100")
    off: Payload | None = Field(None, description="the word for off, which stands for 0")
    link: LinkFaults | None = Field(None, description="simulated faults of its messages")

    @model_validator(mode="after")
    def _two_words(self) -> Self:
        if (self.on is None) != (self.off is None):
            raise ValueError("on and off go together; give both words or neither")
        if self.on is not None and self.on.lower() == (self.off or "").lower():
            raise ValueError("on and off must be different words")
        self.check_mapping()
        if not (self.topic or self.modbus):
            raise ValueError("topic: is required; add it, or modbus and register")
        for word in (self.on, self.off) if self.modbus and not self.is_bit else ():
            if word and not re.fullmatch(r"-?[0-9]{1,9}", word):
                raise ValueError("in a register, on and off are whole numbers, as in on = 1")
        return self

    @property
    def place(self) -> str:
        return self.topic or f"{self.register_} of modbus.{self.modbus}"


class Input(Switched, InputBlock):
    """A reading that arrives over MQTT or Modbus."""

    path: JsonPath | None = Field(None, description="where the number is in a JSON payload")
    signal: Word[Literal["value", "ma"]] = Field(
        "value", description="ma: a 4-20 mA current that spans `range`, with NE 43's faults"
    )
    raw: Ends | None = Field(None, description="the counts or volts at the two ends of `range`")
    range: Range | None = Field(None, description="what `raw`, or 4 and 20 mA, stand for")
    sentinels: list[Number] = Field(
        [], max_length=100, description="numbers by which the device reports a fault, as it sends"
    )
    default_sentinels: bool = Field(
        True, description="-127, 85, 999 and the like are faults too, where they are out of range"
    )
    fault_bits: int = Field(0, ge=0, lt=2**32, description="bits of a register that flag a fault")
    valid: Range | None = Field(None, description="a scaled reading outside this is a fault")
    availability: Topic | None = Field(None, description="where the device says it is online")
    online: Payload | None = Field(
        None, description='its word for that; by default "online", "true" or "1"'
    )
    timestamp: JsonPath | None = Field(
        None, description="where the reading's own time is: ISO 8601, or Unix s or ms"
    )
    trust_retained: bool = Field(False, description="count a retained value as a new reading")
    poll: Poll | None = Field(None, description="for a device that reports only on a change")

    @model_validator(mode="after")
    def _scales(self) -> Self:
        if self.signal == "ma" and self.raw:
            raise ValueError('signal = "ma" stands for raw = [4, 20]; give one of them')
        if (self.signal == "ma" or self.raw is not None) != (self.range is not None):
            raise ValueError('range goes together with raw, or with signal = "ma"; give both')
        if self.timestamp and not self.path:
            raise ValueError("timestamp is a place in a JSON payload, so it needs path too")
        if self.online and not self.availability:
            raise ValueError("online needs availability, the topic on which it is said")
        return self


class Output(Switched):
    """A signal that is sent over MQTT or Modbus: on each change, and again every `refresh`."""

    source: Annotated[Wire, WithJsonSchema({"type": ["string", "number"]})] = Field(
        alias="from", description="the signal to send, or a number"
    )
    decimals: int | None = Field(
        None, ge=0, le=15, description="digits after the point; by default 7 significant ones"
    )
    range: Ends | None = Field(None, description="the numbers that 0 and 100% are sent as")
    on_above: Number | None = Field(
        None, description="on above this; by default 50 for a percentage, 0 for logic, else 0.5"
    )
    template: Payload | None = Field(
        None, description=f"the payload, with {PLACEHOLDER} for the number or the word"
    )
    refresh: Period = Field(2.0, description="send an unchanged value again after this long")
    min_interval: Duration = Field(
        0.0, description="the shortest time between two messages; the safe value never waits"
    )
    safe: Number | None = Field(
        None,
        description="the signal's value on a stop or a trip; by default what safe_output makes it",
    )

    _is_logic: bool = PrivateAttr(False)

    def read_as_logic(self, is_logic: bool) -> None:
        self._is_logic = is_logic

    @property
    def is_switched(self) -> bool:
        return self.on is not None or self.is_bit

    def is_on(self, value: float) -> bool:
        if self.on_above is not None:
            return value > self.on_above
        if self._is_logic:
            return value != 0
        return value > (50 if self.source.port in ("out", "heat", "cool") else 0.5)

    @model_validator(mode="after")
    def _can_be_sent(self) -> Self:
        if self.topic.startswith("$"):
            raise ValueError("a topic that starts with $ belongs to the broker; choose another")
        if self.is_switched and (self.decimals is not None or self.range):
            raise ValueError("decimals and range are for a number; leave them out with on and off")
        if not self.is_switched and self.on_above is not None:
            raise ValueError("on_above needs the words on and off")
        if self.min_interval > self.refresh:
            raise ValueError(f"min_interval is above refresh, {self.refresh:g} s; lengthen that")
        if self.template is not None:
            self._check_template(self.template)
        return self

    def _check_template(self, template: str) -> None:
        if PLACEHOLDER not in template:
            raise ValueError(f"template must hold {PLACEHOLDER}, where the value goes")
        if not re.match(r"\s*(\[|\{(?!value\}))", template):
            return
        for word in (self.on or "1.5", self.off or "0"):
            payload = template.replace(PLACEHOLDER, word)
            try:
                json.loads(payload)
            except (ValueError, RecursionError):
                raise ValueError(
                    f"template gives {payload[:80]}, which is not JSON; check its braces, and "
                    f'put a word in quotes, as in "{PLACEHOLDER}"'
                ) from None
