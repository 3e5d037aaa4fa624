import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common
from softpid.cli.common import ConfigArgument, CsvOption, JsonOption, PlotOption, SetOption
from softpid.errors import InputError

if TYPE_CHECKING:
    from softpid.studies.sweep.summary import SweepSummary

_VARY = (
    "A number to vary: PATH=START:STOP:COUNT, with :log after it for equal ratios; PATH=1,2,5; "
    "or PATH=uniform(LOW,HIGH), loguniform(LOW,HIGH) or normal(MEAN,SD)."
)


def command(
    file: ConfigArgument,
    vary: Annotated[list[str] | None, typer.Option(metavar="PATH=VALUES", help=_VARY)] = None,
    samples: Annotated[
        int | None, typer.Option(help="Random draws at each grid point; by default 1000.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the random draws.")] = 0,
    score: Annotated[
        str, typer.Option(help="Rank by iae, ise, itae, travel or time_saturated.")
    ] = "iae",
    loop: Annotated[str | None, typer.Option(help="Rank by this loop's score alone.")] = None,
    settings: SetOption = None,
    csv: CsvOption = None,
    plot: PlotOption = None,
    threads: Annotated[int | None, typer.Option(help="By default, one for each core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    chunk: Annotated[int | None, typer.Option(help="Runs in each piece of work.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate a grid or random draws of a config's numbers, and find the best run."""
    from softpid.studies.sweep.sweep import SweepInterrupted, sweep

    config = common.load_config(file, settings)
    common.check_outputs(file, csv, plot=plot)
    try:
        with _progress() as progress:
            result = sweep(
                config,
                _axes(vary or []),
                samples=samples,
                seed=seed,
                score=score,
                loop=loop,
                csv=csv,
                keep=False,
                threads=threads,
                scheduler=scheduler,
                chunk=chunk,
                progress=progress,
            )
    except SweepInterrupted as interruption:
        result = interruption.result
        kept = f"; they are in {csv}" if csv and result.runs else ""
        typer.echo(f"{interruption}{kept}", err=True)
    if plot and result.runs:
        result.plot(plot)
    if as_json:
        common.print_json(result.to_dict())
    elif result.runs:
        _print(config.name, result.to_dict())
    if result.runs < result.planned:
        raise typer.Exit(130)


def _axes(pairs: list[str]) -> dict[str, str]:
    axes = {}
    for pair in pairs:
        path, _, values = (part.strip() for part in pair.partition("="))
        if not values:
            raise InputError(
                f"--vary {pair[:80]}: write PATH=START:STOP:COUNT, as in loop.TIC101.pid.kc=1:10:20"
            )
        if path in axes:
            raise InputError(f"{path}: it is varied twice; keep one")
        axes[path] = values
    return axes


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line every ten seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("sweep", total=None)
            yield lambda done, runs: bar.update(task, completed=done, total=runs)
        return
    shown = time.monotonic()

    def log(done: int, runs: int) -> None:
        nonlocal shown
        if time.monotonic() - shown >= 10:
            shown = time.monotonic()
            typer.echo(f"{done:,} of {runs:,} runs ({done / runs:.0%})", err=True)

    yield log


def _print(name: str, summary: "SweepSummary") -> None:
    runs, unstable, best = summary["runs"], summary["unstable"], summary["best"]
    noun = "run" if runs == 1 else "runs"
    line = f"{name}: {runs:,} {noun}, {unstable:,} unstable ({unstable / runs:.1%})"
    if summary["diverged"]:
        line += f", of which {summary['diverged']:,} diverged"
    if summary["saturated"]:
        line += f"; {summary['saturated']:,} ending with an output at its limit"
    print(line + "\n")
    if best is None:
        print("No run is stable. Try lower gains, and check the loop's action.")
        return
    score = summary["score"]
    common.print_table(
        f"Best: run {best['run']}, with the lowest {score.upper() if score[0] == 'i' else score} "
        f"of {' + '.join(summary['scored_loops'])}",
        ("path", "value"),
        best["values"].items(),
    )
    common.print_scores("", best["loops"])
    if point := summary["best_on_average"]:
        mean, share = common.show(point["score"]), point["unstable_share"]
        title = f"Best on average over the draws: a mean of {mean}, {share:.1%} unstable"
        common.print_table(title, ("path", "value"), point["values"].items())
