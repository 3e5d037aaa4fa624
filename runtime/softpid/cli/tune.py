from typing import Annotated

import typer

from softpid.cli import common, findings
from softpid.cli.analyze import (
    FilterOption,
    LoopOption,
    OptionalConfig,
    TfOption,
    TickOption,
    option,
)
from softpid.cli.common import JsonOption, PlotOption, SetOption

_RULES = (
    "simc, imc, amigo, tyreus-luyben, ziegler-nichols, cohen-coon, optimal or relay. "
    "By default simc, slowed if its Ms would be over 2."
)
_BEST = "With --rule optimal"


def command(
    file: OptionalConfig = None,
    tf: TfOption = None,
    rule: Annotated[str | None, typer.Option(help=_RULES)] = None,
    kind: Annotated[str, typer.Option(help="p, pi or pid.")] = "pi",
    tick: TickOption = None,
    loop: LoopOption = None,
    tau_c: Annotated[
        str | None,
        typer.Option(help="simc and imc: the closed loop's lag; by default the dead time."),
    ] = None,
    score: Annotated[str | None, option(_BEST, "iae (the default), ise or itae.")] = None,
    step: Annotated[str | None, option(_BEST, "load (the default) or setpoint.")] = None,
    ms: Annotated[float | None, option(_BEST, "The limit on Ms; by default 1.6.")] = None,
    derivative_filter: FilterOption = None,
    compare: Annotated[bool, typer.Option("--compare", help="Show all the rules.")] = False,
    write: Annotated[bool, typer.Option("--write", help="Store the tuning in CONFIG.")] = False,
    settings: SetOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Propose a tuning for each loop, and check it on the exact model."""
    from softpid.tuning.tune import tune

    common.check_outputs(file, plot=plot)
    report = tune(
        findings.config_if_any(file, settings),
        tf=tf,
        rule=rule,
        kind=kind,
        tick=tick,
        loop=loop,
        tau_c=tau_c,
        score=score,
        step=step,
        ms=ms,
        derivative_filter=derivative_filter,
        compare=compare,
        write=write,
    )
    if plot:
        report.plot(plot)
    if as_json:
        common.print_json(report)
        return
    findings.print_tuning(report)
    if write:
        print(f"Wrote the tuning of {', '.join(report.loops)} to {file}.")
