"""A weekly schedule. The scan has no clock: it is told the time, and the changes of its zone."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.keys import NumberOrFlag, Word
from softpid.blocks.library.glue import KIND, MAX_POINTS, RESULT_PORTS
from softpid.blocks.logic.expression import remainder
from softpid.blocks.ports import BAD, GOOD, Port, Scale, Signal
from softpid.errors import nearest
from softpid.graph.terms import Keep, maximum, select, term
from softpid_plants.declare import Table

DAY, WEEK = 86400, 7 * 86400
CHANGES = 12  # of a zone's offset, that the scan knows ahead
YEARS = 5
NEVER = 1e15
EARLIEST = 1.75e9  # a clock before mid-2025 has not been set
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"daily": "mon-sun", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def days_of(text: str) -> set[int]:
    def day(word: str) -> int:
        found = [i for i, name in enumerate(_DAYS) if len(word) > 1 and name.startswith(word)]
        if not found:
            raise ValueError(
                f'{word[:40]!r} is not a day; write days like "mon-fri", "sat, sun" or "daily"'
            )
        return found[0]

    days: set[int] = set()
    for part in re.split(r"[,; ]+", re.sub(r"\s*[-–]\s*", "-", text.lower()).strip(",; ")):
        first, _, last = _GROUPS.get(part, part).partition("-")
        days.update(
            i % 7 for i in range(day(first), day(first) + (day(last or first) - day(first)) % 7 + 1)
        )
    return days


def seconds_of(text: str) -> int:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", text.strip())):
        raise ValueError(f'{text[:40]!r} is not a time of day; write one from "00:00" to "23:59"')
    return 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3] or 0)


def _as_text(value: object) -> object:
    """TOML has types of its own for lists, times and dates."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return ",".join(value)
    return value.isoformat() if isinstance(value, date | time) else value


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name.strip()).key
    except (KeyError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
        if name.strip().lower() in known:
            return known[name.strip().lower()]
        hint = nearest(name, sorted(known.values()))
        raise ValueError(
            f'{name[:80]!r} is not a time zone such as "Europe/Berlin"; {hint}'
        ) from None


def _moment(text: str) -> str:
    try:
        if 1971 <= datetime.fromisoformat(text.strip()).year < 9000:
            return text.strip()
    except ValueError:
        pass
    raise ValueError(f'{text[:40]!r} is not a date and time such as "2026-03-28 18:00"')


Text = Annotated[str, Field(max_length=200), BeforeValidator(_as_text)]


class Entry(Table):
    """A value, from a time on some days until the next entry."""

    days: Annotated[Text, WithJsonSchema({"type": ["string", "array"]})] = Field(
        "daily", description='such as "mon-fri", "sat, sun", "weekdays" or "weekend"'
    )
    time: Text = Field(description='on the local clock, such as "06:30"')
    value: NumberOrFlag = Field(description="a number, or true or false")

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        days_of(self.days), seconds_of(self.time)
        return self


class Calendar(Block):
    """A weekly schedule: `out` is the value of the latest entry.

    `run` goes by the computer's clock. An entry in the hour that summer time skips applies at its
    end, and one in the hour that comes twice applies the first time. While the clock has never
    been set, the value is bad.
    """

    type: Word[Literal["calendar"]] = Field(description=KIND)
    zone: Annotated[Text, AfterValidator(_zone)] = Field(description='such as "Europe/Berlin"')
    entries: list[Entry] = Field(min_length=1, max_length=MAX_POINTS, description="in any order")
    start: Annotated[Text, AfterValidator(_moment)] = Field(
        "2024-01-01 00:00",
        description="the local time of t = 0, unless the run is in real time; by default a Monday",
    )
    unit: str = Field("", max_length=30, description="shown beside the value")

    PORTS: ClassVar = RESULT_PORTS
    IS_LOGIC: ClassVar = True
    IS_SOURCE: ClassVar = True
    MAY_SWING: ClassVar = True
    LONGEST: ClassVar = YEARS * 365.0 * DAY

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Self:
        for (at, first), (later, second) in pairwise(self._week):
            if at == later:
                day = _DAYS[at // DAY].title()
                raise ValueError(f"entries {first} and {second} are both at that time on {day}")
        return self

    @property
    def _week(self) -> list[tuple[int, int]]:
        """Each change, in seconds from Monday 00:00, with the position of its entry."""
        return sorted(
            (day * DAY + seconds_of(entry.time), index)
            for index, entry in enumerate(self.entries)
            for day in days_of(entry.days)
        )

    @property
    def ports(self) -> dict[str, Port]:
        is_switch = all(isinstance(entry.value, bool) for entry in self.entries)
        return {**self.PORTS, "out": self.PORTS["out"]._replace(flag=is_switch)}

    def port(self, name: str) -> Port:
        return self.ports[name]

    def scale(self, port: str, blocks: Blocks) -> Scale:
        return Scale(self.unit if port == "out" else "")

    def planned(self, port: str, blocks: Blocks) -> list[float]:
        return [float(entry.value) for entry in self.entries if port == "out"]

    def clock(self, now: float, run_time: float) -> dict[str, float]:
        return self._registers(now - run_time if now >= EARLIEST else -NEVER, now)

    def _registers(self, origin: float, now: float) -> dict[str, float]:
        registers = {"calendar.origin": origin}
        for index, (at, offset) in enumerate(_offsets(self.zone, int(max(now, 3 * DAY) // DAY))):
            registers |= {f"calendar.at{index}": at, f"calendar.offset{index}": offset}
        return registers

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        start = datetime.fromisoformat(self.start)
        first = start.replace(tzinfo=start.tzinfo or ZoneInfo(self.zone)).timestamp()
        known = {
            key: wiring.register(key, term(value), Keep.NEVER)
            for key, value in self._registers(first, first).items()
        }
        now = known["calendar.origin"] + wiring.time + 1e-5
        offset, highest = known["calendar.offset0"] + 0.0, term(-NEVER)
        for index in range(1, CHANGES):
            at, has_passed = known[f"calendar.at{index}"], now >= known[f"calendar.at{index}"]
            # Through the hour that comes twice, the time stands at where it had got to.
            highest = select(has_passed, at + offset - 1e-3, highest)
            offset = select(has_passed, known[f"calendar.offset{index}"], offset)
        in_week = remainder(maximum(now + offset, highest) + 3 * DAY, term(WEEK))
        values = [wiring.number(f"entries.{i}.value") for i in range(len(self.entries))]
        value = values[self._week[-1][1]]
        for seconds, index in self._week:
            value = select(in_week >= seconds, values[index], value)
        quality = select(now > 0, GOOD, BAD)
        return {"out": Signal(select(quality, 0.0, value), quality), "quality": Signal(quality)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}


@lru_cache(maxsize=64)
def _offsets(name: str, day: int) -> list[tuple[float, float]]:
    """A zone's offset from two days before a day, and its next changes, with their Unix times."""
    found = [*_changes(ZoneInfo(name), (day - 2) * DAY)][:CHANGES]
    return found + [(NEVER, found[-1][1])] * (CHANGES - len(found))


def _changes(zone: ZoneInfo, since: int) -> Iterator[tuple[float, float]]:
    def offset(moment: int) -> float:
        shift = datetime.fromtimestamp(moment, zone).utcoffset()
        return shift.total_seconds() if shift else 0.0

    yield since, offset(since)
    for low in range(since, since + YEARS * 366 * DAY, WEEK):
        if offset(low) != offset(high := low + WEEK):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == offset(low) else (low, middle)
            yield high, offset(high)
