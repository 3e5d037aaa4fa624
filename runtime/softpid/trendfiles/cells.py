"""What a cell holds, and the number in it, however its locale spells that."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from softpid.errors import InputError
from softpid.graph.arrays import Array

# A cell that was left empty is not a sample. One that holds no number is a bad sample.
ABSENT, BAD = math.nan, math.inf
EMPTY, NUMBER, STAMP, MISSING, TEXT = "empty", "number", "stamp", "missing", "text"

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-zä]*\.?"
DATE = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[日.]?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)|{_MONTH}[- /]\d\d?,?[- /]\d{{4}}"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:;](\d+))?"
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?(?:({DATE})(?:[-t_, ]+|$)|(\d+) days?,? )?"
    rf"(?:{_CLOCK} ?(?:([ap])\.?m\.?)? ?(z|[a-z]{{3,4}})? ?(?:([-+])(\d\d?):?(\d\d)?)?"
    r"(?: ?[\[(].*| [a-z]{3,4})?)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"[a-z]{3} ([a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})", re.IGNORECASE)  # C, Java
_NUMBER = re.compile(
    r"([-+]?)([.,]?\d(?:[\d.,' ’]*\d)?\.?)(e[-+]?\d+)? ?(%|°? ?[^\W\d]{1,5}\d?(?:/\w{1,4})?|°)?",
    re.IGNORECASE,
)
_SWITCH = {"on": 1.0, "true": 1.0, "open": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0}
# Home Assistant's words for what a climate entity is doing.
_SWITCH |= {"heating": 1.0, "preheating": 1.0, "idle": 0.0, "cooling": -1.0}
_MISSING = re.compile(
    r"[-?*#]+|#.*|[-+]?inf(inity)?|nan?|n/a|null|none|bad.*|unavailable|unknown|no data|err(or)?"
    r"|i/o timeout|comm fail|shutdown|pt created",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    "point": re.compile(r"[1-9]\d{0,2}(?:[, '’]\d{2,3})*[, '’]\d{3}(?:\.\d*)?|\d*\.?\d*"),
    "comma": re.compile(r"[1-9]\d{0,2}(?:[. '’]\d{3})+(?:,\d*)?|\d*,?\d*"),
}
_LONGEST = 80


def tidy(cell: str) -> str:
    """Without padding, or typographic digits, spaces and signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip(" \t\r\n\0\x1a\ufeff\u200b")


def stamp(cell: str) -> re.Match[str] | None:
    """The parts of a date, a clock time or both, in lower case."""
    cell = tidy(cell)[:_LONGEST].lower()
    if late := _YEAR_LAST.fullmatch(cell):
        cell = late.expand(r"\2 \1 \4 \3")
    match = _STAMP.fullmatch(cell)
    return match if match and (match[1] or match[3]) else None


def kind(cell: str) -> str:
    cell = tidy(cell)
    if not cell:
        return EMPTY
    if len(cell) > _LONGEST:
        return TEXT
    if stamp(cell):
        return STAMP
    if cell.lower() in _SWITCH or ((match := _NUMBER.fullmatch(cell)) and _marks(match[2])):
        return NUMBER
    return MISSING if _MISSING.fullmatch(cell) else TEXT


def _marks(digits: str) -> list[str]:
    """The decimal marks with which these digits make a number."""
    return [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove: 2,5 and 1.234,5 prove a comma, and 1,234 nothing."""
    matches = (_NUMBER.fullmatch(tidy(cell)[:_LONGEST]) for cell in cells)
    proofs = (_marks(match[2]) for match in matches if match)
    votes = Counter(marks[0] for marks in proofs if len(marks) == 1)
    return votes.most_common(1)[0][0] if votes else None


class Numbers:
    """Turns one column into floats, a block of rows at a time."""

    def __init__(self, name: str, mark: str | None, *, one_unit: bool = True) -> None:
        self.name, self.mark = name, mark
        self._one_unit = one_unit
        self.unit = ""
        self.switched = False
        self.bad: dict[str, int] = {}  # the first few spellings, and where each came first

    def __call__(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        values = self._plain(cells)
        if values is None:
            self.mark = self.mark or decimal_mark(cells)
            known: dict[str, float] = {}
            values = np.empty(len(cells))
            for i, cell in enumerate(cells):
                if cell not in known:
                    known[cell] = self._number(tidy(cell), lines[i])
                values[i] = known[cell]
            wrong = np.abs(values) > 1e30
        else:
            wrong = ~(np.abs(values) <= 1e30)  # loggers mark a fault with NaN or 3.4e38
        values[wrong] = BAD
        for row in np.flatnonzero(wrong)[:100]:
            if len(self.bad) < 3:
                self.bad.setdefault(tidy(cells[row])[:20], lines[row])
        return values

    def _plain(self, cells: Sequence[str]) -> Array | None:
        text = "\n".join(cells)
        if "_" in text or (self.mark == "comma" and "." in text):
            return None
        if self.mark == "comma":
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None

    def _number(self, cell: str, line: int) -> float:
        if not cell:
            return ABSENT
        if cell.lower() in _SWITCH:
            self.switched = True
            return _SWITCH[cell.lower()]
        if cell[0] + cell[-1] == "()" or cell[-1] == "-":  # an accountant's minus
            cell = "-" + cell.strip("()-")
        match = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST else None
        if not match or not (marks := _marks(match[2])):
            return BAD
        sign, digits, exponent, unit = match.groups("")
        if self._one_unit and unit and unit != (self.unit or unit):
            raise InputError(
                f"line {line}: {self.name} changes its unit from {self.unit} to {unit}; "
                "export plain numbers"
            )
        self.unit = unit or self.unit
        if not self.mark and "," in digits and _EITHER.fullmatch(digits):
            raise InputError(
                f"line {line}: the comma in {cell!r} could mark decimals or thousands; "
                "give --decimal comma or --decimal point"
            )
        point = "," if (self.mark if self.mark in marks else marks[0]) == "comma" else "."
        return float(sign + re.sub(rf"[^\d{point}]", "", digits).replace(",", ".") + exponent)
