"""The `[[event]]` tables, and the changes of single values that they come down to."""

from typing import NamedTuple

from pydantic import Field

from softpid.blocks.keys import Duration
from softpid_plants.declare import Table


class Event(Table):
    """Change a value during the run. It applies on the first tick at or after its time."""

    at: Duration = Field(description="when, from the start of the run")
    set: str = Field(description="the path of the value, such as loop.TIC101.setpoint")
    to: object = Field(description="the new value")
    over: Duration = Field(0.0, description="ramp to the new value in this time")


class Change(NamedTuple):
    """What an event does to one number or word of a block."""

    event: int
    block: str
    key: str
    value: float | str
