from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common
from softpid.cli.common import JsonOption, PlotOption
from softpid.cli.trend_options import TrendArgument, with_reading_options

if TYPE_CHECKING:
    from softpid.identification.identify import Identified, PathModel


@with_reading_options
def command(
    file: TrendArgument,
    inputs: Annotated[
        list[str],
        typer.Option("--input", metavar="COL", help="What was moved; repeat it for several."),
    ],
    output: Annotated[str, typer.Option(metavar="COL", help="What responded: name or number.")],
    model: Annotated[
        str, typer.Option(metavar="KIND", help="auto, fopdt, sopdt, integrating or tangent.")
    ] = "auto",
    input_before: Annotated[
        float | None, typer.Option(help="The input's value before the first row, if it differs.")
    ] = None,
    setpoint: Annotated[
        str | None, typer.Option(metavar="COL", help="Of a loop in auto, if it was logged.")
    ] = None,
    write: Annotated[
        Path | None, typer.Option(help="Write a new config with this plant and a SIMC tuning.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    **reading: str | None,
) -> None:
    """Fit a model with dead time to a step test, or to any other record."""
    from softpid.identification.identify import identify

    common.check_outputs(file, write, plot=plot)
    found = identify(
        file,
        input=inputs,
        output=output,
        model=model,
        input_before=input_before,
        setpoint=setpoint,
        **reading,
    )
    if plot:
        found.plot(plot)
    if not as_json:
        _print(found)
    pid = found.write(write) if write else None
    if as_json:
        common.print_json(found.to_dict() | ({"pid": pid} if pid else {}))
    elif pid:
        keys = ", ".join(f"{key} {common.show(value)}" for key, value in pid.items())
        print(f"\nwrote {write} with a SIMC tuning ({keys}); try: softpid simulate {write}")


def _print(found: "Identified") -> None:
    for path in found.paths:
        header = ("parameter", "estimate", "95% from", "to", "")
        common.print_table(f"{path.input} -> {found.output}", header, _rows(path))
    print(f"RMSE {found.rmse:.4g}. {found.reason}")
    for warning in found.warnings:
        print(warning)
    if not found.reliable:
        print("This model is in doubt, so no transfer function is given to tune on.")
        return
    for path in found.paths:
        remark = f"  # from {path.input}" + (", in doubt" if "gain" in path.unfixed else "")
        print(f'tf = "{path.tf}"' + (remark if len(found.paths) > 1 else ""))


def _rows(path: "PathModel") -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    for key in ("gain", "tau", "tau2", "damping", "delay"):
        value = getattr(path, key)
        if value is not None and not (key == "damping" and value >= 1):
            name = key if key in ("gain", "damping") else f"{key}, s"
            bounds = path.intervals.get(key, (None, None))
            rows.append((name, value, *bounds, "not fixed" if key in path.unfixed else ""))
    return rows
