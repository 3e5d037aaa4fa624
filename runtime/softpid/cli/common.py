"""Options and output that all commands share. Commands import the rest when they run."""

import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.errors import InputError, show_duration

if TYPE_CHECKING:
    from softpid.config.model import Config
    from softpid.engine.scores import Scores
    from softpid.live.scan.traffic import Timing
    from softpid.step_measures import StepResponse

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config file.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change a value: loop.TIC101.pid.kc=2."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object instead.")]
PlotOption = Annotated[Path | None, typer.Option("--plot", help="Draw to this .png, .svg or .pdf.")]
CsvOption = Annotated[Path | None, typer.Option("--csv", help="Write the rows to this file.")]
BrokerOption = Annotated[
    str | None,
    typer.Option(metavar="URL", help="mqtt://HOST:PORT, mqtts://HOST:PORT or embedded."),
]
SpeedOption = Annotated[float, typer.Option(help="Run this many times faster than real time.")]
LockstepOption = Annotated[
    bool, typer.Option("--lockstep", help="Wait for the device's answer to every tick.")
]
TimeoutOption = Annotated[
    str, typer.Option(metavar="TIME", help="How long the device may take to start, or to answer.")
]


def settings(pairs: Sequence[str] | None) -> dict[str, object]:
    from softpid.config.paths import parse_setting

    return dict(map(parse_setting, pairs or ()))


def load_config(path: Path, pairs: Sequence[str] | None = None) -> "Config":
    from softpid.config.loading import load

    return load(path, settings(pairs))


def duration(text: str, option: str) -> float:
    """An option's duration, in seconds."""
    from softpid.blocks.keys import seconds

    try:
        value = seconds(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not 0 < value < math.inf:
        raise InputError(f"{option}: must be above 0, not {text}")
    return value


def check_outputs(source: Path | None, *files: Path | None, plot: Path | None = None) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace the input."""
    if plot is not None:
        from softpid.plotting import check_plot_path

        check_plot_path(plot)
    taken = {source.resolve()} if source else set()
    for path in filter(None, (*files, plot)):
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file; choose another name")
        if os.path.isdir(path):
            raise InputError(f"{path}: is a folder; name a file")
        if not os.path.isdir(path.parent):
            raise InputError(f"{path}: there is no folder {path.parent}; make it first")
        taken.add(path.resolve())


def print_json(value: object) -> None:
    print(json.dumps(_plain(value), allow_nan=False))


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(value: object) -> str:
    """A value as a table shows it."""
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}".replace("inf", "∞")
    return str(value)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are shown as text, never read as markup. Columns of numbers align right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, name in enumerate(header):
        is_prose = column == 0 or all(isinstance(row[column], str) for row in rows)
        table.add_column(Text(name), justify="left" if is_prose else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(show(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 160)
    if title:
        console.print(Text(title, "bold"), soft_wrap=True)
    console.print(table)
    console.print()


def print_scores(title: str, loops: Mapping[str, "Scores"]) -> None:

    rows = []
    for name, scores in loops.items():
        errors = (scores["ie"], scores["iae"], scores["ise"], scores["itae"])
        rows.append((name, *errors, scores["travel"], show_duration(scores["time_saturated"])))
    print_table(title, ("loop", "IE", "IAE", "ISE", "ITAE", "travel, %", "saturated"), rows)


def print_timings(timings: Sequence[tuple[str, "Timing"]]) -> None:
    from softpid.live.scan.traffic import shown

    rows = [(name, *shown(timing)) for name, timing in timings]
    if rows:
        print_table("Measured timing", ("controller", "period", "jitter", "reply delay"), rows)


def print_steps(steps: Sequence[tuple[str, "StepResponse"]]) -> None:
    """Step responses, each with the name of its loop."""

    def time(value: float | None) -> str:
        return "-" if value is None else show_duration(value)

    header = ("loop", "at", "size", "overshoot", "decay", "rise", "response", "period", "offset")
    rows = []
    for name, step in steps:
        overshoot = "-" if step.overshoot is None else f"{step.overshoot:.1%}"
        times = map(time, (step.rise_time, step.response_time, step.period))
        offset = 0.0 if abs(step.offset) < 1e-5 * abs(step.size) else step.offset
        rows.append((name, time(step.at), step.size, overshoot, step.decay_ratio, *times, offset))
    if rows:
        print_table("Setpoint steps", header, rows)
