"""How a plant, a block or a controller declares its parameters, ports and equations."""

from types import EllipsisType
from typing import ClassVar, TypedDict, TypeVar, Unpack, cast

from pydantic import BaseModel, ConfigDict, Field, model_validator

Number = TypeVar("Number", int, float)


class Bounds(TypedDict, total=False):
    gt: float
    ge: float
    lt: float
    le: float


def quantity(
    unit: str, description: str, default: Number | EllipsisType = ..., **bounds: Unpack[Bounds]
) -> Number:
    """Declare a number with its unit. Without a default, a config must give it."""
    field = Field(default, description=description, json_schema_extra={"unit": unit}, **bounds)
    return cast(Number, field)  # pydantic puts the number in the field's place


class Table(BaseModel):
    """A table of a config file: known keys in any letter case, finite numbers."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        matched = {}
        for written, value in given.items():
            key = written
            if key not in fields:
                key = next((k for k in fields if k.lower() == str(key).strip().lower()), key)
            if key in matched:
                raise ValueError(f"'{key}' is given twice, in different letter case; keep one")
            kinds = str(fields[key].annotation) if isinstance(value, bool) and key in fields else ""
            if "float" in kinds and "bool" not in kinds:
                raise ValueError(f"'{key}' must be a number, not {str(value).lower()}")
            matched[key] = value
        return matched


class Ports(Table):
    """A plant's inputs, state or outputs: named floats."""


class Plant(Table):
    """A set of ordinary differential equations. The class's fields are its parameters.

    A subclass holds `Inputs` and `State`, and defines

        derivative(self, state, u, rate)   fill `rate` with d(state)/dt, per second

    It may also define

        rest(self, state, u)               the state a run starts from; found numerically otherwise
        limit(self, state, u)              put the state back inside its physical bounds
        output(self, state, u, y)          fill `Outputs`; without it the outputs are the state

    These methods are compiled, so they may use numbers, `math` and plain functions only.
    """

    Inputs: ClassVar[type[Ports]]
    State: ClassVar[type[Ports]]
    Outputs: ClassVar[type[Ports] | None] = None

    integrating: ClassVar[bool] = False
    """There is no steady state to start from: `rest`, or the state's defaults, give the start."""

    never_unstable: ClassVar[bool] = False
    """Nearby responses never fly apart, which allows exact dead time downstream of the plant."""


class Block(Table):
    """Something that is worked out on every tick. The class's fields are its parameters.

    A subclass holds `Inputs`, `Outputs` and, if it remembers anything, `State`. It defines

        step(self, state, u, y)   fill the outputs `y`, and update `state`

    `u` has the inputs, `dt` in seconds, and `first`, which is 1 on the first step after a start
    or a pause. The default of an output is its safe value. It may also define

        rest(self, state, u, y)   the state and outputs that a simulation starts from

    These methods are compiled, so they may use numbers, `math` and plain functions only.
    """

    Inputs: ClassVar[type[Ports]] = Ports
    State: ClassVar[type[Ports]] = Ports
    Outputs: ClassVar[type[Ports]] = Ports


class Controller(Block):
    """A block that gets `u.sp` and `u.pv`, and sets `y.out` in %. It needs no `Outputs`.

    softpid adds a loop's alarms, trip, permit, safe output and scores.
    """
