"""A linear plant given by transfer functions with dead time."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from softpid_plants.declare import Table, quantity
from softpid_plants.notation import read_path
from softpid_plants.systems import TransferFunction

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


class Transfer(Table):
    """y = offset + Σ path(s) · (input - rest)

    A dead-time chain: lags, zeros, integrators, underdamped, inverse and unstable responses,
    with exact dead time. Its inputs are the keys of `paths`; its output is `y`.
    """

    constants: dict[str, float] = Field(
        {}, description="named numbers that paths may use, and that `--set` and `--vary` can reach"
    )
    paths: dict[str, TransferFunction] = Field(
        min_length=1, max_length=32, description="a transfer function for each input"
    )
    time_unit: Literal["ms", "s", "min", "h"] = Field("s", description="unit of time in the paths")
    offset: float = quantity("", "y when every input is at its rest", 0.0)
    rest: dict[str, float] | float = Field(
        0.0, description="each input's value at y = offset, or one value for all"
    )

    @field_validator("time_unit", mode="before")
    @classmethod
    def _any_case(cls, unit: object) -> object:
        return unit.strip().lower() if isinstance(unit, str) else unit

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if clash := {"s", "e", "exp"} & {name.lower() for name in self.constants}:
            raise ValueError(f"a constant cannot be called {clash.pop()!r}; rename it")
        for name, text in self.paths.items():
            if not name.isidentifier() or name == "y":
                raise ValueError(f"paths: {name!r} cannot name an input; use a word other than y")
            try:
                read_path(text, self.constants)
            except ValueError as error:
                raise ValueError(f"paths.{name}: {error}") from None
        if isinstance(self.rest, dict) and (stray := self.rest.keys() - self.paths.keys()):
            raise ValueError(f"rest: {stray.pop()!r} is not one of {', '.join(self.paths)}")
        return self
