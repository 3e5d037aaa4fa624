"""What a user may say about a trend file, where the file itself does not."""

import codecs
import math
from typing import Literal, Self, TypedDict
from zoneinfo import ZoneInfo

from pydantic import field_validator, model_validator

from softpid.blocks.keys import Duration, Period, Word, seconds
from softpid_plants.declare import Table

Column = str | int


class ReadingKeys(TypedDict, total=False):
    """The reading keywords of `identify` and `assess`; each is also an option of the commands."""

    time: Column | None
    dt: float | str | None
    time_unit: str | None
    date_order: str | None
    timezone: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    tag_column: Column | None
    value_column: Column | None
    start: float | str | None
    end: float | str | None


class Options(Table):
    """`ReadingKeys`, checked, and with durations in seconds."""

    time: Column | None = None
    dt: Period | None = None
    time_unit: str | None = None
    date_order: Word[Literal["dmy", "mdy", "ymd"]] | None = None
    timezone: str | None = None
    decimal: Word[Literal["point", "comma"]] | None = None
    encoding: str | None = None
    sheet: str | None = None
    tag_column: Column | None = None
    value_column: Column | None = None
    start: Duration | None = None
    end: Period | None = None

    @field_validator("decimal", mode="before")
    @classmethod
    def _mark(cls, mark: object) -> object:
        return "point" if mark == "." else "comma" if mark == "," else mark

    @field_validator("time_unit")
    @classmethod
    def _unit(cls, unit: str | None) -> str | None:
        if unit is not None and not unit_seconds(unit):
            raise ValueError(f"{unit!r} is not one of ns, us, ms, s, min, h and d")
        return unit

    @field_validator("timezone")
    @classmethod
    def _zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown zone {name!r}; write it like Europe/Berlin") from None

    @field_validator("encoding")
    @classmethod
    def _codec(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                b"time".decode(name, "replace")
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}; write it like cp1252 or gbk") from None
        return name and codecs.lookup(name).name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.time is not None and self.dt is not None:
            raise ValueError("give either --time or --dt, not both")
        if (self.start or 0) >= (self.end or math.inf):
            raise ValueError("--end must come after --start")
        return self


def unit_seconds(word: str) -> float | None:
    """The seconds in a unit of time, or None if the word is not one."""
    word = word.strip().lower()
    others = {"ns": 1e-9, "micros": 1e-6, "millis": 1e-3, "sek": 1.0, "sekunden": 1.0}
    others |= {"minuten": 60.0, "stunden": 3600.0, "microseconds": 1e-6}
    try:
        return others.get(word) or (seconds(f"1 {word}") if word.isalpha() else None)
    except ValueError:
        return None
