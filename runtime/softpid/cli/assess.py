from typing import Annotated

import typer

from softpid.cli import common
from softpid.cli.common import JsonOption, PlotOption
from softpid.cli.trend_options import TrendArgument, with_reading_options
from softpid.errors import InputError, show_duration

_MOST_STEPS = 30


@with_reading_options
def command(
    file: TrendArgument,
    pv: Annotated[str, typer.Option(metavar="COL", help="The measurement: name or number.")],
    out: Annotated[str, typer.Option(metavar="COL", help="The controller's output.")],
    sp: Annotated[str | None, typer.Option(metavar="COL", help="The setpoint, if logged.")] = None,
    limits: Annotated[str, typer.Option(metavar="LOW:HIGH", help="Of the output.")] = "0:100",
    plot: PlotOption = None,
    as_json: JsonOption = False,
    **reading: str | None,
) -> None:
    """Score a recorded loop: its errors, steps, valve travel and oscillation."""
    from softpid.assessment.assess import assess

    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise InputError(f"--limits: write it like 0:100, not {limits!r}") from None
    common.check_outputs(file, plot=plot)
    result = assess(file, pv=pv, sp=sp, out=out, limits=(low, high), **reading)
    if plot:
        result.plot(plot)
    if as_json:
        common.print_json(result.to_dict())
        return
    errors = (result.ie, result.iae, result.ise, result.itae)
    times = (show_duration(result.time_saturated), result.period and show_duration(result.period))
    common.print_table(
        f"{file.name} (errors in the PV's units, time in seconds)",
        ("IE", "IAE", "ISE", "ITAE", "travel", "reversals", "saturated", "period"),
        [(*errors, result.travel, result.reversals, *times)],
    )
    common.print_steps([(pv, step) for step in result.steps[:_MOST_STEPS]])
    if len(result.steps) > _MOST_STEPS:
        print(f"These are the first {_MOST_STEPS} steps; --json has all {len(result.steps)}.")
    print("\n".join(result.summary))
