"""What a user may say about a trend file, where the file itself does not."""

import codecs
import math
from typing import Annotated, Literal, Self, TypedDict
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, model_validator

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


def _mark(mark: object) -> object:
    return "point" if mark == "." else "comma" if mark == "," else mark


def _unit(unit: str) -> str:
    if not unit_seconds(unit):
        raise ValueError(f"{unit!r} is not one of ns, us, ms, s, min, h and d")
    return unit


def _zone(name: str) -> str:
    try:
        return name and ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown zone {name!r}; write it like Europe/Berlin") from None


def _codec(name: str) -> str:
    try:
        b"time".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"unknown encoding {name!r}; write it like cp1252 or gbk") from None
    return codecs.lookup(name).name


class Options(Table):
    """`ReadingKeys`, checked, and with durations in seconds."""

    time: Column | None = None
    dt: Period | None = None
    time_unit: Annotated[str, AfterValidator(_unit)] | None = None
    date_order: Word[Literal["dmy", "mdy", "ymd"]] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    decimal: Annotated[Word[Literal["point", "comma"]], BeforeValidator(_mark)] | None = None
    encoding: Annotated[str, AfterValidator(_codec)] | None = None
    sheet: str | None = None
    tag_column: Column | None = None
    value_column: Column | None = None
    start: Duration | None = None
    end: Period | None = None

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
