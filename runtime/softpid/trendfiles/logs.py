"""Logs that are not tables: names beside their values, and those of LabVIEW and Klipper."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from softpid.trendfiles import cells
from softpid.trendfiles.layout import Row

_PAIR = re.compile(
    r"(?<![\w.])([^\W\d][\w.]*)(?: ?[\[(][^\])]{1,12}[\])])?\"? ?[:=] *"
    r"([-+]?\.?\d[\d.]*(?:,\d+(?![\w.]* ?[:=]))?(?:e[-+]?\d+)?(?![\d:/-])"
    r"(?: ?(?:[mu]?s|min)\b(?! ?[:=]))?|(?:nan|on|off|true|false)\b)",
    re.IGNORECASE,
)
_WHEN = re.compile(rf"(?:(?:{cells.DATE})[T_ ])?\d\d?:\d\d:\d\d(?:[.,]\d+)?Z?", re.IGNORECASE)
_SECONDS = re.compile(r"\s*(?:Stats )?\[? *(\d+(?:\.\d+)?)[\]:,;\s]")
_ESP = re.compile(r"[EWIDV] \((\d+)\) ")
_MONITOR = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")
_PWM = re.compile(r"pwm: (\S+) (\S+)\s*")


def as_table(head: Sequence[str], rest: Iterable[str]) -> tuple[Iterator[Row], str] | None:
    """Rows with a header above them, and what kind of log this is. None if it is a table."""
    if head[0].lstrip().startswith("LabVIEW Measurement"):
        return _labview(chain(head, rest)), "a LabVIEW file"
    if _PWM.fullmatch(head[0]):
        return _klipper([*head, *rest]), "a Klipper heater test"
    lines = [line[:2000] for line in head if line.strip()]
    counts = Counter(name for line in lines for name in _pairs(line))
    names = [name for name, count in counts.items() if count >= max(3, len(lines) / 50)]
    if len(names) < 2 or sum(counts.values()) < len(lines) / 2:
        return None
    return _named(chain(head, rest), names, lines), "names beside their values"


def is_from_a_monitor(head: Sequence[str]) -> bool:
    return any("\x1b" in line or _MONITOR.match(line) for line in head)


def plain(line: str) -> str:
    """Without a terminal's colours, and with a serial monitor's stamp as a cell like the rest."""
    line = re.sub(r"\x1b\[[\d;]*m", "", line)
    if not (match := _MONITOR.match(line)):
        return line
    text = re.sub(r"([^\W\d]\w*) (?=[-+]?\d)", r"\1:", line[match.end() :])
    return match[1] + next((mark for mark in "\t;," if mark in text), " ") + text


def _pairs(line: str) -> dict[str, str]:
    """A name that comes again on its line is numbered."""
    found: dict[str, str] = {}
    for name, value in _PAIR.findall(line):
        again = sum(other.partition(" ")[0] == name for other in found) if name in found else 0
        found[f"{name} {again + 1}" if again else name] = value
    return found


def _when(line: str) -> str:
    """The fullest stamp before the first value, or else a number that begins the line."""
    if stamps := _WHEN.findall(line[:200]):
        return str(max(stamps, key=len))
    if match := _ESP.match(line):
        return f"{match[1]} ms"
    return match[1] if (match := _SECONDS.match(line)) else ""


def _named(lines: Iterable[str], names: list[str], head: Sequence[str]) -> Iterator[Row]:
    """A line with no values becomes an empty row, so that rows keep their lines' numbers."""
    is_timed = sum(bool(_when(line)) for line in head if _pairs(line)) > len(head) / 4
    clock = ["timestamp"] if is_timed else []
    yield clock + names
    for line in lines:
        pairs = _pairs(line)
        pairs = {name.lower(): value for name, value in pairs.items()} | pairs
        values = [pairs.get(name) or pairs.get(name.lower(), "") for name in names]
        yield [_when(line)] * is_timed + values if any(values) else []


def _labview(lines: Iterator[str]) -> Iterator[Row]:
    """Each segment has a header of its own. Without an X column, time comes from its Delta_X."""
    separator, keys, names, count = "\t", dict[str, Row](), False, 0
    start = step = 0.0
    for line in lines:
        if line.startswith("LabVIEW Measurement"):
            separator = "," if "," in line else "\t"
        row = [cell.replace(",", ".") for cell in line.rstrip("\r\n").split(separator)]
        if row[0] == "X_Value":
            units, count = keys.get("Y_Unit_Label", ()), 0
            start, step = (_first(keys.get(key, ())) for key in ("X0", "Delta_X"))
            titles = [_title(name, units[n : n + 1]) for n, name in enumerate(row)]
            yield [] if names else titles
            names = True
        elif row[0] and cells.kind(row[0]) != cells.NUMBER:
            keys[row[0]] = row
            yield []
        elif any(row):
            yield [row[0] or f"{start + count * step:.9g}", *row[1:]]
            count += 1
        else:
            yield []


def _first(row: Row) -> float:
    return float(row[1]) if row[1:] and cells.kind(row[1]) == cells.NUMBER else 0


def _title(name: str, unit: Row) -> str:
    return "time" if name == "X_Value" else f"{name} ({unit[0]})" if any(unit) else name


def _klipper(lines: Sequence[str]) -> Iterator[Row]:
    """It lists each change of the heater, which was off before the first, and then each reading."""
    moves = [match.groups() for line in lines if (match := _PWM.fullmatch(line))]
    readings = [row for line in lines if len(row := line.split()) == 2]
    rows = [[row[0], "", "0"] for row in readings[:1]]
    rows += [[time, "", pwm] for time, pwm in moves] + [[*row, ""] for row in readings]
    rows = [row for row in rows if cells.kind(row[0]) == cells.NUMBER]
    merged: dict[float, list[str]] = {}
    for row in rows:
        earlier = merged.get(float(row[0]), row)
        merged[float(row[0])] = [new or old for new, old in zip(row, earlier, strict=True)]
    yield ["time", "temperature", "pwm"]
    pwm = "0"
    for _, (time, reading, move) in sorted(merged.items()):
        yield [time, reading, pwm := move or pwm]
