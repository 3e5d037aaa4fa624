"""Turn a table's times into seconds, however they are written."""

import calendar
import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.trendfiles import cells
from softpid.trendfiles.cells import Numbers, tidy
from softpid.trendfiles.layout import Layout
from softpid.trendfiles.read_options import Options, unit_seconds

DAY = 86400.0
_MONTHS = {name.lower(): n for n, name in enumerate(calendar.month_abbr) if n}
_MONTHS |= {"mär": 3, "mai": 5, "okt": 10, "dez": 12}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[T ]?\d\d:?\d\d(:?\d\d)?(\.\d+)?(Z|[-+]\d\d:?\d\d)?")
_SUMMER = re.compile(r"..?.?dt|[cewm]est|mesz|bst")


class Clock:
    """Reads the time columns a block of rows at a time. This one counts rows."""

    def __init__(self, layout: Layout, columns: Sequence[int], options: Options) -> None:
        self.layout, self.columns, self.options = layout, list(columns), options
        self.name = " and ".join(map(layout.title, columns))
        self.how = "--dt"
        self.origin = 0.0  # what `seconds` counts from
        self.warnings: list[str] = []
        self._blocks: list[Array] = []

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self.take(np.ones(len(lines)))

    def take(self, numbers: Array) -> None:
        self._blocks.append(numbers)

    def seconds(self) -> Array:
        """Of every row, from any origin; NaN for a row without a time."""
        return np.arange(sum(map(len, self._blocks)), dtype=np.float64) * (self.options.dt or 1)


class Elapsed(Clock):
    """Time as a number: from the start, from 1970, or in a spreadsheet's days."""

    def __init__(
        self, layout: Layout, column: int, options: Options, mark: str | None, unit: float = 0
    ) -> None:
        super().__init__(layout, [column], options)
        self._numbers = Numbers(self.name, mark)
        self._unit = unit

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self.take(self._numbers(columns[0], lines))

    def seconds(self) -> Array:
        values = np.concatenate(self._blocks)
        values[np.isinf(values)] = np.nan
        known = values[np.isfinite(values)]
        if len(known) < 2:
            return values
        size = abs(float(np.median(known[:1000])))
        unit = self._unit or self._stated() or _implied(size, known[:1000])
        is_bare = not (self._unit or self._stated()) and size < 1e8 and unit == 1
        if is_bare and np.median(np.diff(known[:1000])) >= 100 and not np.any(known[:1000] % 1):
            self.warnings.append(f"{self.name} is taken as seconds; if not, give --time-unit ms")
        names = {1e-9: "nanoseconds", 1e-6: "microseconds", 1e-3: "milliseconds", 1: "seconds"}
        names |= {60: "minutes", 3600: "hours", DAY: "days"}
        self.how = f"{self.name}, in {names.get(unit, 'millionths of a day')}"
        self.origin = float(known[0]) * unit
        # Large counts have lost their last digits; rounding brings even spacing back.
        digits = 2 if size * unit > 2.5e9 else 6 if size * unit > 1e8 else 9
        return np.asarray(np.round((values - known[0]) * unit, digits))

    def _stated(self) -> float | None:
        (column,) = self.columns
        name = self.layout.names[column]
        in_name = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
        words = [self.options.time_unit or "", self._numbers.unit, *in_name[::-1]]
        words += [label.strip("[]()") for label in self.layout.labels[column]]
        return next(filter(None, map(unit_seconds, words)), None)


def _implied(size: float, values: Array) -> float:
    for least, unit in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):
        if size > least:
            return unit
    steps = np.abs(np.diff(values))
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    if 25_000 < size < 80_000 and step < 0.05:
        if math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-4):
            raise InputError(
                f"times such as {values[0]} could be seconds or a spreadsheet's days; "
                "give --time-unit s or --time-unit d"
            )
        return DAY
    return 1.0


class Stamps(Clock):
    """Dates and clock times. Which number is the day is settled once all have been seen."""

    def __init__(
        self, layout: Layout, columns: Sequence[int], options: Options, milliseconds: bool = False
    ) -> None:
        super().__init__(layout, columns, options)
        self._milliseconds = milliseconds
        self._dates: dict[str, int] = {"": 0}
        self._days: list[Array] = []  # for each row, its place in _dates
        self._zones: set[str] = set()
        self._forms: set[str] = set()

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        parts = columns[: len(columns) - self._milliseconds]
        texts = parts[0]
        if len(parts) > 1:
            dates = (date.strip().removesuffix(" 00:00:00") for date in parts[0])
            texts = [f"{date} {clock.strip()}" for date, clock in zip(dates, parts[1], strict=True)]
        clock, days = np.full(len(texts), np.nan), np.zeros(len(texts))
        if iso := _ISO.fullmatch(texts[len(texts) // 2].strip()):
            import pandas as pd

            if iso[0].isdigit():
                texts = [f"{text[:8]}T{text[8:]}" for text in map(str.strip, texts)]
            stamps = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
            clock[:] = (stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1)
            clock[np.fromiter(map(len, texts), int) < 10] = np.nan  # pandas takes "2024" too
            days[:] = self._dates.setdefault("1970-01-01", len(self._dates))
            self._forms |= {"offset"} if iso[3] else set()
        for i in np.flatnonzero(np.isnan(clock)).tolist():
            days[i], clock[i] = self.parse(texts[i])
        if self._milliseconds:
            clock += np.nan_to_num(Numbers(self.name, "point")(columns[-1], lines), posinf=0) / 1e3
        self._blocks.append(clock)
        self._days.append(days)

    def parse(self, text: str) -> tuple[int, float]:
        """The date's number, and the seconds since its midnight."""
        if not (match := cells.stamp(text)):
            return 0, math.nan
        groups = match.groups("")
        date, days, hour, minute, second, part, half, zone, sign, east, east_minutes = groups
        hours, fraction = int(hour or 0), float(f"0.{part}")
        if not (date or second or half):
            self._forms.add("minutes" if part else "short")
            return 0, hours * 60 + int(minute) + fraction
        if half:
            hours = hours % 12 + 12 * (half == "p")
        clock = int(days or 0) * DAY + hours * 3600 + int(minute or 0) * 60 + int(second or 0)
        if sign:
            self._forms.add("offset")
            clock -= int(f"{sign}1") * (int(east) * 3600 + int(east_minutes or 0) * 60)
        elif zone:
            self._zones.add(zone)
            clock -= 3600 * bool(_SUMMER.fullmatch(zone))
        return self._dates.setdefault(date, len(self._dates)), clock + fraction

    def seconds(self) -> Array:
        clock, days = np.concatenate(self._blocks), np.concatenate(self._days).astype(int)
        self.how = self.name
        if len({zone for zone in self._zones if not _SUMMER.fullmatch(zone)}) > 1:
            zones = ", ".join(sorted(self._zones)).upper()
            raise InputError(f"the times are in several zones ({zones}); export them in one")
        if len(self._dates) == 1:
            return self._unwrapped(clock)
        clock += self._midnights()[days]
        known = np.isfinite(clock)
        if self.options.timezone and not self._zones and "offset" not in self._forms:
            clock[known] = _from_local(clock[known], self.options.timezone)
        self.origin = float(clock[np.argmax(known)])
        return np.asarray(np.round(clock - self.origin, 6))

    def _unwrapped(self, clock: Array) -> Array:
        """Clock times without dates, which start again at midnight."""
        known = np.isfinite(clock)
        values, turn = clock[known], 3600.0 if "minutes" in self._forms else DAY
        if self._forms == {"short"}:
            unit = unit_seconds(self.options.time_unit or "")
            if unit is None and not (values.max() < 1440 and np.any(abs(np.diff(values)) > 1380)):
                raise InputError(
                    f"times such as {tidy(self.layout.sample[self.columns[0]][-1])!r} could be "
                    "hours:minutes or minutes:seconds; give --time-unit min or --time-unit s "
                    "for the last part"
                )
            values, turn = (values, 3600.0) if unit == 1 else (values * 60, DAY)
        if len(values) and values.max() < turn:
            values = np.unwrap(values, period=turn, discont=0.75 * turn)
        clock[known] = values
        return clock

    def _midnights(self) -> Array:
        """Each date in seconds. The order matters only if it changes the time between rows."""
        dates = list(self._dates)[1:]
        given = self.options.date_order
        readings = {o: np.array([_midnight(d, o) for d in dates]) for o in _ORDERS}
        failures = {order: int(np.isnan(days).sum()) for order, days in readings.items()}
        best = min(failures, key=failures.__getitem__)
        if given and failures[given] > failures[best]:
            date = dates[int(np.argmax(np.isnan(readings[given])))]
            raise InputError(f"the date {date!r} cannot be {_ORDERS[given]}; check --date-order")
        if failures[best]:
            date = dates[int(np.argmax(np.isnan(readings[best])))]
            raise InputError(f"{date!r} is not a date, or not in the order of the others; mend it")
        orders = [given] if given else [order for order in _ORDERS if not failures[order]]
        if any(np.ptp(readings[order]) < 360 * DAY for order in orders):
            orders = [order for order in orders if np.ptp(readings[order]) < 360 * DAY]
        origin = 0 if self.options.timezone else 1  # a zone's rules depend on the date itself
        if len({(readings[o] - origin * readings[o][0]).tobytes() for o in orders}) > 1:
            raise InputError(
                f"dates such as {dates[-1]!r} could be "
                f"{' or '.join(_ORDERS[order] for order in orders)}; give "
                + " or ".join(f"--date-order {order}" for order in orders)
            )
        if len(orders) == 1:
            self.how += f", {_ORDERS[orders[0]]}"
        return np.concatenate([[np.nan], readings[orders[0]]])


def _midnight(date: str, order: str) -> float:
    numbers = re.findall(r"\d+", date)
    name = re.search(r"[a-zä]{3}", date)
    if len(numbers[0]) == 4:
        order = "ymd"
    elif name:
        order = "dmy"
    elif order == "ymd" and len(numbers[-1]) == 4:
        return math.nan
    if name:
        numbers.insert(1, str(_MONTHS.get(name[0], 0)))
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    try:
        return (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days * DAY
    except ValueError:
        return math.nan


def _from_local(wall: Array, zone: str) -> Array:
    """Undo daylight saving. In the hour that comes twice, the order of the rows tells which."""
    import pandas as pd

    stamps = pd.to_datetime(np.round(wall * 1e6).astype("int64"), unit="us")
    flags = np.ones(len(wall), bool), np.zeros(len(wall), bool)
    zoned = (stamps.tz_localize(zone, flag, nonexistent="shift_forward") for flag in flags)
    epoch, second = pd.Timestamp(0, tz="UTC"), pd.Timedelta(seconds=1)
    summer, winter = (np.asarray((times - epoch) / second) for times in zoned)
    way = 1 if np.median(np.diff(wall, append=wall[-1] + 1)) >= 0 else -1
    twice = np.flatnonzero(summer != winter)[::way]
    chosen = summer.copy()
    for run in np.split(twice, np.flatnonzero(np.abs(np.diff(twice)) > 1) + 1):
        again = run[np.cumsum(np.diff(wall[run], prepend=wall[run[:1]]) < 0) > 0]
        chosen[again] = winter[again]
    return chosen
