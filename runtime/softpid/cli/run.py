import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common, mute
from softpid.cli.common import ConfigArgument, JsonOption, SetOption

if TYPE_CHECKING:
    from softpid.live.supervisor import RunSummary

NOT_MADE_SAFE = 3  # the exit code


def command(
    file: ConfigArgument,
    run_for: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="Stop after this long on the wall clock: 10s."),
    ] = None,
    speed: common.SpeedOption = 1.0,
    broker: common.BrokerOption = None,
    lockstep: common.LockstepOption = False,
    timeout: common.TimeoutOption = "10s",
    history: Annotated[
        Path | None, typer.Option(help="Record to this SQLite file, and restart from it.")
    ] = None,
    web: Annotated[
        int | None,
        typer.Option(metavar="PORT", min=0, max=65535, help="Serve the operator's page."),
    ] = None,
    web_host: Annotated[str, typer.Option(help="The address to serve it on.")] = "127.0.0.1",
    priority: Annotated[
        int | None, typer.Option(help="Real-time priority of the scan, 1 to 99 (Linux).")
    ] = None,
    cpu: Annotated[int | None, typer.Option(help="Pin the scan to this processor (Linux).")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a config on the wall clock, until Ctrl-C. A stop sends the safe outputs."""
    from softpid.cli.view import terminal
    from softpid.running import run

    common.check_outputs(file, history)
    with terminal() as views:
        summary = run(
            file,
            values=common.settings(settings),
            run_for=None if run_for is None else common.duration(run_for, "--for"),
            speed=speed,
            broker=broker,
            history=history,
            web=web,
            web_host=web_host,
            priority=priority,
            cpu=cpu,
            lockstep=lockstep,
            timeout=common.duration(timeout, "--timeout"),
            _services=views,
        )
    try:
        if as_json:
            common.print_json(summary)
        else:
            print_timing(summary)
            if loops := summary["loops"]:
                common.print_scores("Scores (errors in sensor units, time in seconds)", loops)
            common.print_timings(list(summary["external"].items()))
        sys.stdout.flush()
    except (OSError, SystemExit):  # rich exits on a broken pipe; the exit code is the run's
        mute(sys.stdout)
    if summary["not_made_safe"]:
        raise typer.Exit(NOT_MADE_SAFE)


def print_timing(summary: "RunSummary") -> None:
    common.print_table(
        "{ticks:,} ticks, {late:,} late, {missed:,} missed".format_map(summary),
        ("µs", "median", "99%", "worst"),
        [("lateness", *summary["lateness_us"].values()), ("scan", *summary["scan_us"].values())],
    )
