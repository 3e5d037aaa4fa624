"""The options with which `identify` and `assess` read a trend file."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, ParamSpec

import typer

TrendArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="A trend: CSV, text, xlsx or a history file.")
]

P = ParamSpec("P")
_OPTIONS = {
    "time": ("COL", "The time column, if it is not found."),
    "dt": ("TIME", "The time between rows, as in 100ms."),
    "start": ("TIME", "Begin this long after the first row."),
    "end": ("TIME", "Stop this long after the first row."),
    "time_unit": ("UNIT", "Of a time column: ms, s, min, h or d."),
    "date_order": ("dmy|mdy|ymd", "Of day, month and year."),
    "timezone": ("ZONE", "Of local times, as in Europe/Berlin."),
    "decimal": ("point|comma", "The decimal mark."),
    "encoding": ("NAME", "Such as cp1251 or gbk."),
    "sheet": ("NAME", "The sheet of a workbook."),
    "tag_column": ("COL", "With a row for each tag: its name."),
    "value_column": ("COL", "With a row for each tag: its value."),
}


def with_reading_options(command: Callable[P, None]) -> Callable[P, None]:
    """Show typer these options in place of the command's `**reading`."""
    *parameters, _ = inspect.signature(command).parameters.values()
    for name, (metavar, text) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the file")
        kind = command.__annotations__[name] = Annotated[str | None, option]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        )
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    return command
