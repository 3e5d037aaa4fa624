"""Find the table in the first rows of a file: its header, its columns, where its data starts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from softpid.errors import InputError, nearest
from softpid.trendfiles import cells
from softpid.trendfiles.cells import EMPTY, NUMBER, STAMP, TEXT, tidy

Row = Sequence[str]

TIME_NAME = re.compile(
    r"(?:(?:elapsed|run|unix|epoch|sample|log|rel(?:ative)?|sim)[ _]?)?"
    r"(?:t|ts|t_stamp|time|time ?stamp|date[ _/]?time|date|epoch|elapsed|unix|uptime"
    r"|last_(?:changed|updated)|zeit(?:stempel)?|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻"
    r"|s|secs?|seconds?|ms|millis|milliseconds|minutes?|hours?|days?)"
    r"(?:[ _/,]+(?:in )?(?:[nuµμm]?s|secs?|seconds|min|minutes|h|hrs?|hours|d|days|utc|local))?"
)
_UNIT = re.compile(r"[\[(].*[\])]|[-%°].*|deg ?[cfk]|[mk]?[sgvawk]|sec|min|h|units?|.{1,3}/.{1,3}")
_BRACKETS = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")


def folded(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def bare(name: str) -> str:
    """A name without its case or its unit."""
    return _BRACKETS.sub("", folded(name)).strip("_")


def bracketed(name: str) -> str:
    """The unit in a name such as `Heater (%)`."""
    return match[1] if (match := _BRACKETS.search(name)) else ""


@dataclass
class Layout:
    first: int  # the index of the first row of data
    kinds: list[str]  # what each column mostly holds
    sample: list[list[str]]  # the first cells of each column
    header: int | None
    names: list[str]
    labels: list[list[str]]  # each column's other header cells
    trouble: str  # why a row that looks like a header is not used

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def unit(self, column: int) -> str:
        below = (text for text in self.labels[column] if _UNIT.fullmatch(folded(text)))
        return bracketed(self.names[column]) or next(below, "").strip("[]()")

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [i for i, name in enumerate(self.names) if pattern.fullmatch(bare(name))]

    def find(self, wanted: str | int) -> int:
        found = find(wanted, self.names, self.labels)
        if found is not None:
            return found
        if any(self.names):
            raise InputError(f"there is no column {wanted!r}; {choices(wanted, self.names)}")
        raise InputError(
            f"there is no column {wanted!r}: {self.trouble or 'the file has no header'}; "
            f"give a number from 1 to {len(self.names)}"
        )


def find(wanted: str | int, names: Sequence[str], labels: Sequence[Row] = ()) -> int | None:
    """The one name that `wanted` means: itself, its number, or a looser spelling."""
    text = str(wanted).strip()
    key = folded(text)
    if not key:
        return None

    def letters(name: str) -> str:
        return re.sub(r"[\W_]", "", name)

    number = [int(text) - 1] if re.fullmatch(r"[0-9]{1,9}", text) else []
    rounds = (
        [i for i, name in enumerate(names) if name == text and not isinstance(wanted, int)],
        [i for i in number if 0 <= i < len(names)],
        [i for i, name in enumerate(names) if folded(name) == key],
        [i for i, name in enumerate(names) if bare(name) == key],
        [i for i, others in enumerate(labels) if key in map(folded, others)],
        [i for i, name in enumerate(names) if re.split(r"[./\\:]", bare(name))[-1] == key],
        [i for i, name in enumerate(names) if letters(folded(name)) == (letters(key) or None)],
    )
    found = next(filter(None, rounds), [])
    if len(found) > 1:
        which = ", ".join(f"{i + 1} {names[i]!r}" for i in found[:10])
        raise InputError(f"{text!r} could be any of {which}; give the full name or the number")
    return found[0] if found else None


def choices(wanted: str | int, names: Sequence[str]) -> str:
    hint = nearest(str(wanted), filter(None, names))
    listed = ", ".join(f"{i} {name[:60]!r}" for i, name in enumerate(names[:60], 1))
    listed = f"there are: {listed}" + (f" and {len(names) - 60} more" if len(names) > 60 else "")
    return f"{hint} {listed}" if hint.endswith("?") and len(str(wanted)) > 3 else listed


def filled(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i for i in range(len(row), 0, -1) if tidy(row[i - 1])), 0)


def find_layout(rows: Sequence[Row], *, aligned: bool = True) -> Layout:
    """`aligned` is false where blanks separate cells, so that a name's place proves nothing."""
    kinds = [[cells.kind(cell) for cell in row[: filled(row)]] for row in rows]
    valued = [row for row in kinds if NUMBER in row or STAMP in row]
    if not valued:
        raise InputError("there are no rows of numbers in it")
    body = valued[len(valued) // 2 :]
    lengths = Counter(map(len, body))
    width = max((n for n, count in lengths.items() if count > len(body) / 10), default=max(lengths))
    usual = [_usual([row[i] for row in body if i < len(row)]) for i in range(width)]
    fits = {i: _fits(row, usual) for i, row in enumerate(kinds) if row}
    order = list(fits)
    starts = (i for n, i in enumerate(order) if all(fits[j] for j in order[n : n + 3]))
    first = next(starts, None)
    if first is None:
        raise InputError("its rows do not make a table")

    above = [i for i in order if i < first and not fits[i] and TEXT in kinds[i]]
    above = [i for i in above if len(kinds[i]) - kinds[i].count(EMPTY) >= min(2, width)]
    header = max(above, key=lambda i: _header_score(rows[i], kinds[i], width), default=None)
    names = [] if header is None else _names(rows[header])
    trouble = ""
    if header is not None:
        first = next(i for i in order if i > header and fits[i])  # before any broken row
        room = len(rows[header])
        if not aligned and len(names) == width + 1 and STAMP in usual:
            at = usual.index(STAMP)
            names[at : at + 2] = [" ".join(names[at : at + 2])]  # "Date Time"
        if room == width - 1 and not aligned and _counts([row[0] for row in rows[first:] if row]):
            names = ["", *names]  # R's row names
        elif room < width or (not aligned and len(names) != width):
            trouble = f"the header has {len(names)} names, but the rows have {width} cells"
            header, names = None, []
    width = max(width, len(names))
    data = [rows[i] for i in order if i >= first and fits[i]]
    columns = [[row[i] if i < len(row) else "" for row in data] for i in range(width)]
    others = [_names(rows[i]) for i in above if header is not None and 0 < abs(i - header) <= 3]
    labels = [[row[i] for row in others if i < len(row) and row[i]] for i in range(width)]
    usual = [_usual([cells.kind(cell) for cell in column]) for column in columns]
    names += [""] * (width - len(names))
    return Layout(first, usual, columns, header, names, labels, trouble)


def _names(row: Row) -> list[str]:
    names = [" ".join(cell.split()) for cell in row[: filled(row)]]
    names = ["".join(filter(str.isprintable, name)).strip("\"' ") for name in names]
    return [names[0].lstrip("#; "), *names[1:]]


def _counts(column: Row) -> bool:
    return list(column[:20]) == [str(n) for n in range(1, len(column[:20]) + 1)]


def _usual(kinds: Sequence[str]) -> str:
    counts = Counter(kind for kind in kinds if kind in (NUMBER, STAMP, TEXT))
    return counts.most_common(1)[0][0] if counts else EMPTY


def _fits(row: Sequence[str], usual: Sequence[str]) -> bool:
    """Whether a row looks like the data, allowing for bad cells."""
    pairs = [pair for pair in zip(row, usual, strict=False) if pair[1] in (NUMBER, STAMP)]
    alike = sum(kind == wanted for kind, wanted in pairs)
    foreign = [kind != wanted and kind in (NUMBER, STAMP, TEXT) for kind, wanted in pairs]
    if (STAMP, STAMP) in pairs:
        return len(row) > 1
    return alike > 0 and not foreign[0] and (alike >= sum(foreign) and STAMP not in usual)


def _header_score(row: Row, kinds: Sequence[str], width: int) -> tuple[bool, bool, int]:
    """Names are many, differ from each other, and are not units. The first such row wins."""
    words = {folded(cell) for cell, kind in zip(row, kinds, strict=False) if kind == TEXT}
    names = {word for word in words if not _UNIT.fullmatch(word)}
    has_time = any(TIME_NAME.fullmatch(bare(name)) for name in names)
    return len(row) >= width, has_time, min(len(names), width)
