from pathlib import Path
from typing import Annotated

import typer

from softpid.cli import common, findings
from softpid.cli.common import JsonOption, PlotOption, SetOption

OptionalConfig = Annotated[
    Path | None, typer.Argument(metavar="CONFIG", help="A TOML config file, or else give --tf.")
]
TfOption = Annotated[str | None, typer.Option(help='A plant, such as "2 exp(-3s)/(10s+1)".')]
TickOption = Annotated[
    str | None, typer.Option(help="Sample at this period. Without it, --tf is continuous.")
]
FilterOption = Annotated[
    float | None,
    typer.Option(
        metavar="N", help="With --tf: the derivative lags by td/N. By default 10; inf for none."
    ),
]
LoopOption = Annotated[str | None, typer.Option(help="Only this loop of the config.")]


def option(panel: str, text: str) -> object:
    return typer.Option(help=text, rich_help_panel=panel)


_PID, _CAN, _LEVEL = "The controller, with --tf", "Controllability", "Averaging level control"


def command(
    file: OptionalConfig = None,
    tf: TfOption = None,
    poly: Annotated[
        str | None, typer.Option(help='A polynomial, such as "s^3+2s^2+4s+K", for a Routh array.')
    ] = None,
    tick: TickOption = None,
    loop: LoopOption = None,
    plant: Annotated[
        str | None, typer.Option(help="The open-loop step of this plant, or of PLANT.INPUT.")
    ] = None,
    kc: Annotated[float | None, option(_PID, "Gain.")] = None,
    ti: Annotated[str | None, option(_PID, "Integral time.")] = None,
    td: Annotated[str | None, option(_PID, "Derivative time.")] = None,
    ki: Annotated[float | None, option(_PID, "Integral gain, in place of --ti.")] = None,
    form: Annotated[str | None, option(_PID, "ideal (the default) or series.")] = None,
    action: Annotated[str | None, option(_PID, "reverse (the default) or direct.")] = None,
    derivative_filter: FilterOption = None,
    disturbance: Annotated[
        str | None, option(_CAN, "Its transfer function or, in a config, PLANT.INPUT.")
    ] = None,
    allowed_error: Annotated[float | None, option(_CAN, "± in the PV; by default 1.")] = None,
    input_range: Annotated[float | None, option(_CAN, "± in the manipulated variable.")] = None,
    disturbance_size: Annotated[float | None, option(_CAN, "± in it; by default 1.")] = None,
    swing: Annotated[float | None, option(_LEVEL, "How far the level may move, in %.")] = None,
    flow_change: Annotated[
        float | None, option(_LEVEL, "The largest, in % of the valve's range; by default 50.")
    ] = None,
    residence_time: Annotated[
        str | None, option(_LEVEL, "Volume over full flow, in place of a plant.")
    ] = None,
    settings: SetOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find each loop's stability and margins, with exact dead time."""
    from softpid.analysis.analyze import analyze

    common.check_outputs(file, plot=plot)
    report = analyze(
        findings.config_if_any(file, settings),
        tf=tf,
        poly=poly,
        tick=tick,
        loop=loop,
        plant=plant,
        kc=kc,
        ti=ti,
        td=td,
        ki=ki,
        form=form,
        action=action,
        derivative_filter=derivative_filter,
        disturbance=disturbance,
        allowed_error=allowed_error,
        input_range=input_range,
        disturbance_size=disturbance_size,
        swing=swing,
        flow_change=flow_change,
        residence_time=residence_time,
    )
    if plot:
        report.plot(plot)
    if as_json:
        common.print_json(report)
    else:
        findings.print_analysis(report)
