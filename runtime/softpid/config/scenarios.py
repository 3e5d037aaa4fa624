"""The `[[scenario]]` tables of `softpid test`. What they name is checked when they are used."""

import json
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from softpid.blocks.keys import Duration, Number, Period, Word
from softpid.config.events import Event
from softpid_plants.declare import Table

MAX_SCENARIOS = 1000
MAX_ENTRIES = 1000

Limit = Number | Annotated[str, Field(max_length=200)]


class Expectation(Table):
    """Limits on a signal over a window of time, or on a score or a step measure."""

    signal: str | None = Field(None, description="the signal to judge")
    score: str | None = Field(None, description="or a loop's score or step measure: FW.iae")
    start: Duration | None = Field(None, alias="from", description="by default the start")
    to: Duration | None = Field(None, description="by default the end")
    min: Limit | None = Field(None, description="the least that is allowed")
    max: Limit | None = Field(None, description="the most that is allowed")
    near: Limit | None = Field(None, description="a number or a signal to stay close to")
    within: Limit | None = Field(None, description="how close")
    when: Word[Literal["always", "once"]] = Field(
        "always", description="on every tick of the window, or on at least one"
    )

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        if (self.signal is None) == (self.score is None):
            raise ValueError("give either signal or score")
        if (self.near is None) != (self.within is None):
            raise ValueError("near and within go together; give both")
        if self.min is None and self.max is None and self.near is None:
            raise ValueError("it has no limit; give min, max, or near and within")
        return self


def _paths(
    values: Mapping[str, object], above: str = "", depth: int = 0
) -> Iterator[tuple[str, object]]:
    """TOML reads a path without quotes as tables within tables."""
    for key, value in values.items():
        if isinstance(value, dict) and value and depth < 10:
            yield from _paths(value, f"{above}{key}.", depth + 1)
        else:
            yield f"{above}{key}", value


class Scenario(Table):
    """One run of `softpid test`, and what is expected of it."""

    name: str = Field(min_length=1, max_length=200, description="for the reports, and for --only")
    description: str = Field("", max_length=2000, description="a note for people")
    duration: Period | None = Field(None, description="by default the file's")
    set: Annotated[dict[str, object], AfterValidator(lambda given: dict(_paths(given)))] = Field(
        {}, max_length=MAX_ENTRIES, description="values by path, for this scenario"
    )
    event: list[Event] = Field([], max_length=MAX_ENTRIES, description="beside the file's own")
    expect: list[Expectation] = Field([], max_length=MAX_ENTRIES, description="all must hold")

    @model_validator(mode="after")
    def _has_plain_values(self) -> Self:
        try:
            json.dumps([self.set, *(event.to for event in self.event)], allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError("set and event take finite numbers, text, lists and tables") from None
        return self
