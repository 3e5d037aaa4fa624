"""Simulated faults on the way to and from a device, and the events that change them."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field, WithJsonSchema

from softpid.blocks.keys import Duration, Number, number
from softpid.config import paths
from softpid.config.events import Event
from softpid.config.messages import validate
from softpid.errors import InputError
from softpid_plants.declare import Table


def _share(given: object) -> object:
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    return number(str(given).strip()[:-1]) / 100 if is_percent else given


_Code = Annotated[
    Number | None,
    BeforeValidator(lambda code: None if str(code).strip().lower() == "none" else code),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"const": "none"}]}),
]


class LinkFaults(Table):
    """Simulated faults of an input's or an output's messages. Events may change them."""

    delay: Duration = Field(0.0, description="each message arrives this late")
    jitter: Duration = Field(0.0, description="and up to this much later, at random but in order")
    loss: Annotated[
        float, BeforeValidator(_share), WithJsonSchema({"type": ["number", "string"]})
    ] = Field(0.0, ge=0, le=1, description="the share of messages that is lost")
    silent: bool = Field(False, description="none arrives")
    code: _Code = Field(None, description='a number that arrives instead; "none" ends that')
    seed: int = Field(0, ge=0, lt=2**53, description="of the jitter and the loss")

    @property
    def lets_nothing_through(self) -> bool:
        return self.silent or self.loss == 1 or self.code is not None

    @property
    def is_active(self) -> bool:
        return bool(self.delay or self.jitter or self.loss or self.silent) or self.code is not None


class LinkChange(NamedTuple):
    """The faults that are in force from a time on."""

    at: float
    faults: LinkFaults


def is_link(path: str) -> bool:
    parts = [part.lower() for part in paths.split(path)]
    return parts[0] in ("input", "output") and parts[2:3] == ["link"]


def changed(faults: LinkFaults | None, event: Event, where: str) -> LinkChange:
    if event.over:
        raise InputError(f"{event.set}: a link's fault cannot be ramped; leave out over")
    given = event.to
    for key in reversed(paths.split(event.set)[3:]):
        given = {key.lower(): given}
    if isinstance(given, Mapping):
        given = paths.plain(faults or {}) | {str(key).lower(): v for key, v in given.items()}
    return LinkChange(event.at, validate(LinkFaults, given, f"{where}.link"))
