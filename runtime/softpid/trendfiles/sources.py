"""Open a text file or a workbook as rows of cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import IO, Any, Protocol, TypeVar

import numpy as np

from softpid.config.text import marked_encoding
from softpid.errors import InputError, nearest
from softpid.graph.arrays import Array
from softpid.trendfiles import cells, logs
from softpid.trendfiles.layout import Layout, Row, filled, find_layout, folded
from softpid.trendfiles.read_options import Options

MAX_ROWS = 10_000_000
MAX_LINE = 1_000_000
MAX_COLUMNS = 20_000
MAX_UNPACKED = 2 * 10**9
_HEAD_ROWS, _HEAD_CELLS = 600, 60_000
_PLAIN_COLUMNS = 30
_MOST_LINES = 8  # in one row
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "blanks"}
_CODE_PAGES = "cp1252 cp1250 cp1251 gb18030 cp932 cp949 cp950 cp1253 cp1254 cp1255 cp1256 cp850"
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)"\s*')
_WORD = re.compile(
    rf'"([^"]*)"|((?:{cells.DATE}) +\d\d?:\d\d\S*(?: [ap]m\b)?(?: utc\b)?'
    r"|[^ \t\r\n]+(?: [\[(][^\])]*[\])])?)",
    re.IGNORECASE,
)
_Line = TypeVar("_Line", str, Row)


class NamedColumns(Protocol):
    """A dict of columns, a simulation's result or a data frame."""

    def __iter__(self) -> Iterator[Hashable]: ...
    def __getitem__(self, name: Any, /) -> Collection[object]: ...  # pandas takes many kinds


@dataclass
class Sheet:
    """A table, of which only the first rows have been read."""

    layout: Layout
    rows: Iterator[Row]  # from the first row of data
    form: list[str] = field(default_factory=list)  # how it was saved, in words
    aligned: bool = True  # a short row lacks its last cells, not just any
    adds_header: bool = False  # its first row is not a line of the file
    at_once: Callable[[], Array | None] = lambda: None  # all rows, if each cell is a plain number


def sheets(
    file: IO[bytes], wanted: Sequence[str], options: Options, stack: ExitStack
) -> Iterator[Sheet | InputError]:
    """Each table of a file, or why it is not one. Only a workbook has several."""
    head = file.read(65536)
    file.seek(0)
    if head.startswith(b"PK\x03\x04"):
        yield from _workbook(file, options.sheet, stack)
        return
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or locked Excel file; save it as .xlsx or CSV")
    if head.startswith(b"SQLite format 3"):
        raise InputError("this database is not a softpid history file; export its table as CSV")
    encoding = options.encoding or _encoding(head, wanted)
    text = head.decode(encoding, "replace")
    if not cells.tidy(text):
        raise InputError("the file is empty")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text)) > len(text) / 100:
        raise InputError("this is not text or a workbook; unpack it, or export it as CSV")
    if re.match(r'\s*(<[?!a-z]|[\[{]\s*[\[{"])', text, re.IGNORECASE):
        raise InputError("this is JSON, XML or a web page, not a table; export it as CSV")
    sheet = _text(stack.enter_context(io.TextIOWrapper(file, encoding, "replace")))
    if encoding not in ("utf-8", "utf-8-sig"):
        sheet.form.insert(0, encoding)
    yield sheet


def _encoding(head: bytes, wanted: Sequence[str]) -> str:
    if marked := marked_encoding(head):
        return marked
    # A replacement character that was saved as such is good UTF-8.
    text = head.replace("\ufffd".encode(), "é".encode()).decode("utf-8", "replace").rstrip("\ufffd")
    if 2 * text.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        return "utf-8"
    # No mark tells code pages apart, but the names that the user asks for do.
    if names := [folded(name) for name in wanted if not name.isascii()]:
        for page in [*_CODE_PAGES.split(), "mac_roman", "utf-8"]:
            if all(name in folded(head.decode(page, "replace")) for name in names):
                return page
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = [line for line in head.splitlines()[:-1] if not line.isascii()]
    guess = from_bytes(b"\n".join(foreign[:50]), cp_isolation=_CODE_PAGES.split()).best()
    return guess.encoding if guess else "cp1252"


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) >= MAX_LINE:
            raise InputError(f"a line is longer than the limit of {MAX_LINE:,} characters")
        yield line.replace("\0", "")


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    return map(_words, lines) if separator == " " else _csv_rows(lines, separator)


def _words(line: str) -> Row:
    line = line.lstrip("#% ")
    if line.isascii() and not re.search(r'[:"(\[]', line):
        return line.split()
    return [quoted or word for quoted, word in _WORD.findall(line)]


def _head(rows: Iterator[_Line], most: int) -> list[_Line]:
    """The first rows, and fewer of them once their lengths add up to `most`."""
    head, size = [], 0
    for row in islice(rows, _HEAD_ROWS):
        head.append(row)
        size += len(row)
        if size > most and len(head) >= 20:
            break
    return head


def _text(text: IO[str]) -> Sheet:
    lines = _lines(text)
    head = _head(lines, 8 * _HEAD_CELLS)
    if logs.is_from_a_monitor(head):
        head, lines = list(map(logs.plain, head)), map(logs.plain, lines)
    if log := logs.as_table(head, lines):
        sheet = _sheet(log[0])
        sheet.form.append(log[1])
        sheet.adds_header = "LabVIEW" not in log[1]
        return sheet
    if all(_WRAPPED.fullmatch(line) for line in head[-20:]):  # a spreadsheet had it in one column
        head, lines = list(map(_unwrapped, head)), map(_unwrapped, lines)
    separator = _separator([line for line in head if line.strip(" \t\n,;|")])
    if separator == " ":
        head = _with_quoted_names(head)
    sheet = _sheet(_split(chain(head, lines), separator), aligned=separator != " ")
    sheet.form.append(_SEPARATORS[separator])
    layout = sheet.layout
    if set(layout.kinds) == {cells.NUMBER} and len(layout.kinds) <= _PLAIN_COLUMNS:
        sheet.at_once = partial(_plain_numbers, text, separator, layout)
    if separator == "," and layout.trouble and not any("." in "".join(c) for c in layout.sample):
        raise InputError(
            f"{layout.trouble}. If commas mark both the cells and the decimals, they cannot be "
            "told apart; export it with semicolons or tabs"
        )
    return sheet


def _plain_numbers(text: IO[str], separator: str, layout: Layout) -> Array | None:
    """Ten times as quick as reading by cells, to which anything odd is left."""
    position = text.tell()
    text.seek(0)
    try:
        first = [float(column[0]) for column in layout.sample]
        delimiter = separator.strip(" ") or None
        blocks = iter(lambda: text.read(2**16) + text.readline(MAX_LINE), "")
        every = chain.from_iterable(block.removesuffix("\n").split("\n") for block in blocks)
        lines = islice(every, layout.first, layout.first + MAX_ROWS + 1)
        table = np.loadtxt(lines, float, None, delimiter, ndmin=2)
    except ValueError:
        return None
    finally:
        text.seek(position)
    return table if table[0].tolist() == first and np.abs(table).max() <= 1e30 else None


def _unwrapped(line: str) -> str:
    return match[1].replace('""', '"') + "\n" if (match := _WRAPPED.fullmatch(line)) else line


def _with_quoted_names(head: list[str]) -> list[str]:
    """Names that hold a blank can be told apart where wider gaps stand between them."""
    width = len(_words(head[len(head) * 3 // 4]))
    for n, line in enumerate(head[:30]):
        names = re.split(r"\s{2,}|\t", line.strip("# \n"))
        if len(names) == width < len(_words(line)) and '"' not in line:
            head[n] = " ".join(f'"{name}"' for name in names)
    return head


def _csv_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """A stray quotation mark would swallow the rows after it."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    with suppress(csv.Error):
        for row in reader:
            if reader.line_num > line + _MOST_LINES:
                break
            line = reader.line_num
            yield row
        else:
            return
    raise InputError(f"line {line + 1}: a quotation mark is not closed, or a cell is too long")


def _separator(lines: Sequence[str]) -> str:
    """The first separator that leaves values in most rows, and none stuck together."""
    lines = lines[len(lines) // 2 :][-40:]
    shares = {}
    for separator in _SEPARATORS:
        rows = [row for line in lines for row in _split([line[:100_000]], separator)]
        good = [_is_split(row[:200]) for row in rows]
        shares[separator] = sum(good) / max(len(good), 1)
    best = max(shares.values())
    if not best:
        raise InputError(
            "there are no rows of numbers in it; it needs two or more columns, separated by "
            "commas, semicolons, tabs or blanks"
        )
    return next(separator for separator, share in shares.items() if share >= 0.6 * best)


def _is_split(row: Row) -> bool:
    kinds = [cells.kind(cell) for cell in row]
    for cell, kind in zip(row, kinds, strict=True):
        parts = re.split(r"[,;|\s]+", cell.strip()) if kind == cells.TEXT else []
        if len(parts) > 1 and all(cells.kind(part) != cells.TEXT for part in parts):
            return False
    return len(row) > 1 and (cells.NUMBER in kinds or cells.STAMP in kinds)


def _sheet(rows: Iterator[Row], *, aligned: bool = True) -> Sheet:
    head = _head(rows, _HEAD_CELLS)
    if any(filled(row) > MAX_COLUMNS for row in head):
        raise InputError(f"it has more than the limit of {MAX_COLUMNS:,} columns")
    layout = find_layout(head, aligned=aligned)
    return Sheet(layout, chain(head[layout.first :], rows), aligned=aligned)


def _workbook(file: IO[bytes], name: str | None, stack: ExitStack) -> Iterator[Sheet | InputError]:
    import openpyxl

    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")
    try:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED:
            raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED // 10**9} GB")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except InputError:
        raise
    except Exception:  # openpyxl lets out whatever its zip and XML readers raise
        raise InputError("it is damaged, or not a workbook; save it as .xlsx or CSV") from None
    stack.callback(book.close)
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if name is not None:
        pages = [page for page in book.worksheets if folded(page.title) == folded(name)]
    if not pages:
        raise InputError(f"there is no sheet {name!r}; {nearest(name or '', book.sheetnames)}")
    for page in pages:
        try:
            sheet = _sheet(_sheet_rows(page))
        except InputError as error:
            yield InputError(f"sheet {page.title!r}: {error}")
        else:
            among = f" of {len(pages)}" if len(pages) > 1 else ""
            sheet.form.append(f"sheet {page.title!r}{among}")
            yield sheet


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs store a wrong size
    try:
        for row in page.iter_rows(values_only=True):
            yield [as_text(value) for value in row]
    except Exception:
        raise InputError(f"sheet {page.title!r} is damaged; save it again") from None


def as_text(value: object) -> str:
    """A typed cell, spelled so that it can be read in only one way."""
    if isinstance(value, float):
        text = repr(float(value))
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


def from_columns(columns: NamedColumns) -> Sheet:
    if hasattr(columns, "reset_index"):
        columns = columns.reset_index()
    table = {str(name): columns[name] for name in columns}
    if "time" not in table and hasattr(columns, "time"):
        table = {"time": columns.time} | table
    if len({len(values) for values in table.values()}) != 1:
        raise InputError("there must be columns, all of one length")
    rows = ([as_text(value) for value in row] for row in zip(*table.values(), strict=True))
    return _sheet(chain([list(table)], rows))
