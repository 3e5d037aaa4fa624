"""Take the wanted signals out of a table: a column for each, or a row for each tag and time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from softpid.errors import InputError, counted
from softpid.graph.arrays import Array, Mask
from softpid.trendfiles import cells
from softpid.trendfiles.cells import BAD, NUMBER, STAMP, TEXT, Numbers, tidy
from softpid.trendfiles.layout import TIME_NAME, Row, bare, bracketed, choices, filled, find, folded
from softpid.trendfiles.order import Lines, in_order
from softpid.trendfiles.read_options import Column, Options
from softpid.trendfiles.sources import MAX_ROWS, Sheet
from softpid.trendfiles.time_column import find_clock
from softpid.trendfiles.times import Stamps

_BLOCK_CELLS = 30_000
_FOOT = 100  # rows
_TAG = re.compile(
    r"(tag|var|variable|point|item|signal|sensor|channel|entity|metric)[ _]?(name|id|path)?"
    r"|name|field|topic"
)
_VALUE = re.compile(r"(var|tag|real|float)?[ _]?val(ue)?|state|reading|wert")
_QUALITY = re.compile(r"(data|opc)?[ _]?quality|validity|status")
_SUMMARY = re.compile(r"(grand )?(totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|count):?")
_NumberedRows = tuple[list[Row], Sequence[int]]  # with their line numbers


@dataclass
class Signals:
    """`values` has a row for each signal, with ABSENT and BAD as in `cells`."""

    time: Array
    values: Array
    names: list[str]
    units: list[str]
    form: list[str]
    notes: list[str]
    warnings: list[str]


class TableReader:
    """Making one finds the columns; `read` then goes through the file once."""

    def __init__(self, sheet: Sheet, wanted: Sequence[Column], options: Options) -> None:
        layout = sheet.layout
        self.sheet, self.layout, self.wanted = sheet, layout, wanted
        numeric = [i for i, kind in enumerate(layout.kinds) if kind == NUMBER]
        usual_mark = options.decimal or cells.decimal_mark(
            cell for i in numeric[:200] for cell in layout.sample[i]
        )
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.tag: int | None = None
        self._spellings: dict[str, str] = {}  # of each tag, as it first came
        self._tags: dict[str, int] = {}  # each one's code
        self._codes: list[NDArray[np.int32]] = []  # of the tags on each block's rows
        if long := self._long_columns(options):
            self.tag, self.columns = long[0], [long[1]]
            if options.dt:
                raise InputError("a file with a row for each tag needs its times; leave out --dt")
        else:
            self.columns = _distinct([layout.find(name) for name in wanted], wanted)
        taken = [*self.columns, *(long or ())]
        timings = self._timings(options)
        self.clocks = [find_clock(layout, taken, timing, usual_mark) for timing in timings]
        self.qualities = [self._quality_column(column) for column in self.columns]
        self.numbers: list[Numbers] = []
        for column in self.columns:
            mark = options.decimal or cells.decimal_mark(layout.sample[column]) or usual_mark
            self.numbers.append(Numbers(layout.title(column), mark, one_unit=not long))

    def _timings(self, options: Options) -> list[Options]:
        """One for all the signals, or one each where every value has its time on its left."""
        layout = self.layout
        timed = [i for i, kind in enumerate(layout.kinds) if kind == STAMP]
        timed += layout.named(re.compile(r"(.*[ _.])?time"))
        is_paired = self.tag is None and all(column - 1 in timed for column in self.columns)
        if is_paired and options.time is None and not options.dt:
            return [options.model_copy(update={"time": column}) for column in self.columns]
        return [options]

    def _long_columns(self, options: Options) -> tuple[int, int] | None:
        layout = self.layout
        if options.tag_column is None and options.value_column is None:
            found = [find(name, layout.names, layout.labels) for name in self.wanted]
            by_number = all(str(name).isdigit() for name in self.wanted)
            wrong = (TEXT, STAMP) if by_number else ()
            tagged = (set(layout.sample[i]) for i in layout.named(_TAG) if layout.kinds[i] == TEXT)
            # Errors number the tags, so in such a file that is what a number means.
            means_tags = by_number and layout.named(_VALUE) and any(len(t) > 1 for t in tagged)
            if not means_tags and all(
                i is not None and layout.kinds[i] not in wrong for i in found
            ):
                return None
        others = {*layout.named(TIME_NAME), *layout.named(_QUALITY)}
        free = [i for i in range(len(layout.names)) if i not in others]
        texts = [i for i in free if layout.kinds[i] == TEXT]
        named = {bare(str(name)) for name in self.wanted if not str(name).isdigit()}
        tags = [i for i in texts if named.intersection(map(bare, set(layout.sample[i])))]
        values = layout.named(_VALUE)
        numeric = [i for i in free if layout.kinds[i] == NUMBER]
        if options.tag_column is not None:
            tags = [layout.find(options.tag_column)]
        elif values or options.value_column is not None or len(numeric) == 1:
            tags = tags or layout.named(_TAG) or texts[:1]
        if options.value_column is not None:
            values = [layout.find(options.value_column)]
        if not tags:
            return None
        values = values or [i for i in numeric if i != tags[0]]
        if layout.header is None and len(values) == 2 and STAMP not in layout.kinds:
            values = [i for i in values if i != 0]  # time, tag, value
        if len(values) != 1:
            raise InputError(
                f"{layout.title(tags[0])} holds the tags; say with --value-column which column "
                f"holds their values; {choices('value', layout.names)}"
            )
        return tags[0], values[0]

    def _quality_column(self, column: int) -> int | None:
        if self.tag is not None:
            return next(iter(self.layout.named(_QUALITY)), None)
        name = bare(self.layout.names[column])
        own = re.escape(name) + r"[ _.]+(quality|status)"
        if name.endswith(".pv"):
            own += "|" + re.escape(name[:-2] + "quality")
        return next(iter(self.layout.named(re.compile(own))), None) if name else None

    def _blocks(self) -> Iterator[_NumberedRows]:
        """Rows of the table's width."""
        width, line = len(self.layout.names), self.layout.first + 1 - self.sheet.adds_header
        size = max(_BLOCK_CELLS // width, 100)
        broken: list[int] = []
        ahead: list[Row] = []
        while rows := ahead + list(islice(self.sheet.rows, size)):
            is_last = len(rows) == len(ahead)  # the end may hold totals, or a line cut short
            rows, ahead = (rows, []) if is_last else (rows[:-_FOOT], rows[-_FOOT:])
            lines: Sequence[int] = range(line, line + len(rows))
            line += len(rows)
            check_size(line - self.layout.first - 1)
            if is_last or set(map(len, rows)) != {width} or not all(map(any, rows)):
                rows, lines = self._whole(rows, lines, broken, is_last)
            if rows:
                yield rows, lines
        if broken:
            self.warnings.append(
                f"skipped {counted(len(broken), 'row')} that did not fit the table, "
                f"the first on line {broken[0]}"
            )

    def _whole(
        self, rows: list[Row], lines: Sequence[int], broken: list[int], is_last: bool
    ) -> _NumberedRows:
        width = len(self.layout.names)
        kept: dict[int, Row] = {}
        numbered = [(row, line) for row, line in zip(rows, lines, strict=True) if filled(row)]
        usual = min((len(row) for row, _ in numbered[-30:-1]), default=0)
        for place, (row, line) in enumerate(numbered, -len(numbered)):
            is_ragged = len(row) != width and (filled(row) > width or not self.sheet.aligned)
            is_cut = is_last and place == -1 and len(row) < min(usual, width)
            is_total = is_last and place > -10 and any(_SUMMARY.fullmatch(bare(c)) for c in row)
            is_total = is_total and not any(_SUMMARY.fullmatch(bare(c)) for c in numbered[0][0])
            if is_ragged or is_cut or is_total or (len(row) == 1 and width > 1):
                broken.append(line)
            else:
                kept[line] = row if len(row) == width else [*row, *[""] * width][:width]
        return list(kept.values()), list(kept)

    def _at_once(self) -> Array | None:
        """The signals of a table that has nothing to report, not even a row out of order."""
        (clock, *others), marks = self.clocks, {numbers.mark for numbers in self.numbers}
        is_plain = (
            self.tag is None and not others and self.qualities.count(None) == len(self.columns)
        )
        if not is_plain or "comma" in marks or isinstance(clock, Stamps):
            return None
        if (table := self.sheet.at_once()) is None or np.any(
            np.diff(table[:, clock.columns].T) < 0
        ):
            return None
        check_size(len(table))
        clock.take(table[:, (*clock.columns, 0)[0]])
        return np.ascontiguousarray(table[:, self.columns].T)

    def read(self) -> Signals:
        blocks, all_lines = [], []
        if (whole := self._at_once()) is not None:
            blocks, all_lines = [whole], [np.zeros(whole.shape[1], np.int32)]
        for rows, lines in () if blocks else self._blocks():
            if self.tag is not None:
                rows, lines = self._tagged(rows, lines, self.tag)
            if not rows:
                continue
            for clock in self.clocks:
                clock.read([[row[i] for row in rows] for i in clock.columns], lines)
            block = np.empty((len(self.columns), len(rows)))
            for n, (column, quality) in enumerate(zip(self.columns, self.qualities, strict=True)):
                block[n] = self.numbers[n]([row[column] for row in rows], lines)
                if quality is not None:
                    flags = [row[quality] for row in rows]
                    verdict = {flag: self._is_bad(flag, quality) for flag in set(flags)}
                    block[n, [verdict[flag] for flag in flags]] = BAD
                if self.tag is not None:
                    block[n, np.isnan(block[n])] = BAD  # it was logged, so it is not just absent
            blocks.append(block)
            all_lines.append(np.array(lines, np.int32))
        codes, tags = [], list(self._tags)
        if self.tag is None:
            names = [self.layout.title(i) for i in self.columns]
            pairs = zip(self.columns, self.numbers, strict=True)
            units = [self.layout.unit(column) or numbers.unit for column, numbers in pairs]
        else:
            codes = find_tags(self.wanted, tags)
            names = [tags[code] for code in codes]
            units = [bracketed(name) for name in names]
            if others := [repr(tag[:60]) for tag in tags if tag not in names]:
                listed = ", ".join(others[:8]) + (", ..." if len(others) > 8 else "")
                self.notes.append(f"left out {counted(len(others), 'other tag')}: {listed}")
        if not blocks:
            raise InputError("there are no rows of numbers in it")
        values, numbers = np.hstack(blocks), np.concatenate(all_lines)
        del blocks
        tag = np.concatenate(self._codes or [np.zeros(0, np.int32)])
        time, values = self._ordered(values, numbers, [tag == code for code in codes])
        self._report(values, names)
        return Signals(time, values, names, units, self._form(), self.notes, self.warnings)

    def _tagged(self, rows: list[Row], lines: Sequence[int], tag: int) -> _NumberedRows:
        """The rows whose tags may be wanted. Which tag a name means is settled at the end."""
        code = {}
        for spelling in dict.fromkeys(row[tag] for row in rows):
            name = self._spellings.setdefault(folded(spelling), tidy(spelling))
            place = self._tags.setdefault(name, len(self._tags))
            if any(str(w).isdigit() or find(w, [name]) is not None for w in self.wanted):
                code[spelling] = place
        kept = [i for i, row in enumerate(rows) if row[tag] in code]
        self._codes.append(np.array([code[rows[i][tag]] for i in kept], np.int32))
        return [rows[i] for i in kept], [lines[i] for i in kept]

    def _is_bad(self, flag: str, column: int) -> bool:
        flag = bare(flag)
        name, sample = bare(self.layout.names[column]), self.layout.sample[column]
        if name == "validity":  # WinCC
            return flag == "0"
        if any(cell.removesuffix(".0") == "192" for cell in sample):  # OPC
            return flag.isdecimal() and int(flag) < 64
        is_ours = name.endswith(".quality") and name[:-7] + "pv" in map(bare, self.layout.names)
        return flag.startswith(("bad", "stale")) or (is_ours and flag in ("1", "1.0", "2", "2.0"))

    def _ordered(self, values: Array, lines: Lines, tagged: list[Mask]) -> tuple[Array, Array]:
        """`tagged` are each signal's rows, in a table with a row for each tag and time."""
        series = []
        for clock, own in zip(self.clocks, np.split(values, len(self.clocks)), strict=True):
            time = clock.seconds()
            self.warnings += clock.warnings
            is_alone = len(self.clocks) == 1
            timed = np.isfinite(time)
            self._check_times(clock.name, timed, timed | is_alone | ~np.isnan(own[0]), lines)
            if not is_alone:
                time = time + (clock.origin - self.clocks[0].origin)
            for rows in [timed & rows for rows in tagged] or [timed]:
                series.append(in_order(time[rows], own[:, rows], lines[rows], self.notes))
        return series[0] if len(series) == 1 else joined(series)

    def _check_times(self, name: str, timed: Mask, used: Mask, lines: Lines) -> None:
        lost = lines[used & ~timed]
        if len(lost) > timed.sum():
            raise InputError(
                f"line {lost[0]}: most cells of {name} cannot be read as times; "
                "export them like 2024-03-04 10:15:00, or give --time or --dt"
            )
        if len(lost):
            rows = counted(len(lost), "row")
            self.warnings.append(f"skipped {rows} without a time, the first on line {lost[0]}")

    def _report(self, values: Array, names: list[str]) -> None:
        if skipped := self.layout.first - (self.layout.header is not None):
            self.notes.append(f"skipped {counted(skipped, 'other line')} above the data")
        self.notes += [f"read {n.name} as 1 for on, 0 for off" for n in self.numbers if n.switched]
        for n, name in enumerate(names):
            spellings = self.numbers[n if self.tag is None else 0].bad
            such = ", ".join(f"{text!r} on line {line}" for text, line in spellings.items())
            if not np.isfinite(values[n]).any():
                raise InputError(f"{name} holds no numbers" + (f", only {such}" if such else ""))
            if bad := int(np.isinf(values[n]).sum()):
                count = counted(bad, "bad value")
                self.warnings.append(f"skipped {count} of {name}" + (f" ({such})" if such else ""))
            is_grid = self.tag is None and len(self.clocks) == 1
            if is_grid and (empty := int(np.isnan(values[n]).sum())):
                self.warnings.append(f"{name} has {counted(empty, 'empty cell')}")

    def _form(self) -> list[str]:
        layout = self.layout
        form = [*self.sheet.form]
        if any(numbers.mark == "comma" for numbers in self.numbers):
            form.append("decimal commas")
        form.append("no header" if layout.header is None else f"names on line {layout.header + 1}")
        if self.tag is not None:
            value = layout.title(self.columns[0])
            form.append(f"tags in {layout.title(self.tag)} and values in {value}")
        return [*form, "time from " + " and ".join(clock.how for clock in self.clocks)]


def _distinct(places: list[int], wanted: Sequence[Column]) -> list[int]:
    for n, place in enumerate(places):
        if place in places[:n]:
            raise InputError(f"{wanted[n]!r} is given for two signals; each needs its own")
    return places


def find_tags(wanted: Sequence[Column], tags: list[str], noun: str = "tag") -> list[int]:
    places = []
    for name in wanted:
        if (place := find(name, tags)) is None:
            raise InputError(f"there is no {noun} {name!r}; {choices(name, tags)}")
        places.append(place)
    return _distinct(places, wanted)


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows; split it")


def joined(series: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Signals with times of their own, on all those times. Of two at one time, the later holds."""
    series = [(times.round(6), samples) for times, samples in series]
    time = np.unique(np.concatenate([times for times, _ in series]))
    values = np.full((len(series), len(time)), cells.ABSENT)
    for row, (times, samples) in zip(values, series, strict=True):
        row[np.searchsorted(time, times)] = samples.ravel()
    return time, values
