import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common
from softpid.cli.common import ConfigArgument, JsonOption, SetOption

if TYPE_CHECKING:
    from softpid.testbench.results import ScenarioResult, Verdicts

EXIT_CODES = {"pass": 0, "fail": 1, "invalid": 3}
LAST_LINES = 10  # of an invalid scenario's device


def command(
    file: ConfigArgument,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run just this scenario; repeatable.")
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Start this anew for each scenario.")
    ] = None,
    lockstep: common.LockstepOption = False,
    speed: common.SpeedOption = 1.0,
    broker: common.BrokerOption = None,
    timeout: common.TimeoutOption = "10s",
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML to this file.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report to this file.")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a config's scenarios and judge them. Exits 1 if one fails, else 3 if one is invalid."""
    from softpid.testbench.bench import remove_reports, test

    common.check_outputs(file, junit, report)
    remove_reports(junit, report)  # before the options are read, which may be refused
    onlooker = _Onlooker()
    with onlooker.bar:
        verdicts = test(
            file,
            values=common.settings(settings),
            only=only or (),
            device=device,
            lockstep=lockstep,
            speed=speed,
            broker=broker,
            timeout=common.duration(timeout, "--timeout"),
            junit=junit,
            report=report,
            _onlooker=onlooker,
        )
    if as_json:
        common.print_json(verdicts.to_dict())
    else:
        _print(verdicts)
    raise typer.Exit(EXIT_CODES[verdicts.verdict])


class _Onlooker:
    """A line for each scenario that ends and, in a terminal, a bar for the one that runs."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
        self.bar = progress.Progress(
            *columns,
            progress.TimeRemainingColumn(),
            console=Console(stderr=True, quiet=not sys.stderr.isatty()),
            transient=True,
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self.bar.add_task("", total=1.0)

    def progress(self, name: str, share: float) -> None:
        if share:
            self.bar.update(self._task, completed=share)
        else:
            self.bar.reset(self._task, description=_plain(name))

    def judged(self, result: "ScenarioResult") -> None:
        print(f"{result.verdict:<8}{_plain(result.name)} ({result.seconds:.1f} s)", file=sys.stderr)
        for warning in result.warnings:
            print(f"        warning: {warning}", file=sys.stderr)


def _plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _print(verdicts: "Verdicts") -> None:
    rows = [
        (_plain(s.name) if not i else "", finding.verdict, finding.expect, finding.outcome(check))
        for s in verdicts.scenarios
        for i, (check, finding) in enumerate(zip(s.plan.checks, s.expectations, strict=True))
    ]
    brief = [(*row[:3], row[3] if row[1] == "pass" else "see below") for row in rows]
    print()
    common.print_table(
        f"{verdicts.name}, {verdicts.mode}", ("scenario", "", "expected", "found"), brief
    )
    common.print_timings(
        [(f"{k} in {_plain(s.name)}", t) for s in verdicts.scenarios for k, t in s.timing.items()]
    )
    for scenario in verdicts.scenarios:
        for reason in scenario.reasons:
            print(f"{scenario.verdict}: {_plain(scenario.name)}: {reason}")
        if scenario.verdict == "invalid":
            for line in (scenario.log + scenario.device_output.splitlines())[-LAST_LINES:]:
                print(f"    | {_plain(line)[:300]}")
    print(verdicts.tally)
