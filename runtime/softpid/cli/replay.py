from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common
from softpid.cli.common import CsvOption, JsonOption
from softpid.errors import show_duration

if TYPE_CHECKING:
    from softpid.history.replay.replay import RunReplay


def command(
    file: Annotated[Path, typer.Argument(metavar="HISTORY", help="A file from `run --history`.")],
    csv: CsvOption = None,
    run: Annotated[int | None, typer.Option(metavar="N", help="Only this run.")] = None,
    last: Annotated[
        str | None, typer.Option(metavar="TIME", help='Only the end of the record: "2 h".')
    ] = None,
    recorded: Annotated[
        bool, typer.Option("--recorded", help="Take the stored trends, and run no replay.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Repeat the runs in a history file bit for bit, and export them."""
    from softpid.history.replay.replay import replay

    common.check_outputs(file, csv)
    seconds = None if last is None else common.duration(last, "--last")
    result = replay(file, csv=csv, run=run, last=seconds, recorded=recorded)
    if as_json:
        runs = [asdict(one) for one in result.runs]
        common.print_json({"ticks": result.ticks, "identical": result.identical, "runs": runs})
    else:
        counts = ("rows",) if recorded else ("ticks", "missed", "checked", "outputs")
        header = ("run", "started", "start", *counts)
        common.print_table("", header, (_row(one)[: len(header)] for one in result.runs))
        for one in result.runs:
            for remark in _remarks(one):
                print(f"Run {one.run} {remark}.")
    if any(one.same_code and one.identical is False for one in result.runs):
        raise SystemExit(1)


def _row(run: "RunReplay") -> tuple[object, ...]:
    started = f"{datetime.fromtimestamp(run.started):%Y-%m-%d %H:%M:%S}"
    verdict = {True: "identical", False: "differ", None: "not compared"}[run.identical]
    return run.run, started, run.start.split()[0], run.ticks, run.missed, run.checked, verdict


def _remarks(run: "RunReplay") -> list[str]:

    remarks = []
    if run.gaps:
        remarks.append(f"has gaps ({run.gaps}), where records could not be written")
    if run.same_code is False:
        remarks.append(
            f"was recorded with other code (softpid {run.release}), so its state was loaded by "
            "name, and only its trends were compared"
        )
    if run.first_difference is not None:
        size = f", by up to {run.largest_difference:.3g} in {run.signal}" if run.signal else ""
        remarks.append(
            f"differs at or after t = {show_duration(run.first_difference)}{size}; an exact "
            "replay needs the same processor, release and plant files"
        )
    return remarks
