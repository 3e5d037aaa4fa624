from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common
from softpid.cli.common import ConfigArgument, JsonOption, SetOption

if TYPE_CHECKING:
    from softpid.commissioning import InputReading


def command(
    file: ConfigArgument,
    wait: Annotated[
        str, typer.Option("--for", metavar="TIME", help="Wait this long, at most, for each input.")
    ] = "5s",
    broker: common.BrokerOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show what each input reads, raw and scaled, with its quality. It writes nothing.

    Exits 1 if an input is not good.
    """
    from softpid.commissioning import read_inputs

    values, seconds = common.settings(settings), common.duration(wait, "--for")
    found = read_inputs(file, values=values, broker=broker, wait=seconds)
    if as_json:
        common.print_json({"inputs": found})
    else:
        _print(found)
    raise typer.Exit(0 if all(one["quality"] == "good" for one in found.values()) else 1)


def _print(found: dict[str, "InputReading"]) -> None:
    rows = [
        (
            name,
            one["place"],
            " ".join(filter(None, [_shown(one["raw"]), *(f"0x{w:04X}" for w in one["words"])])),
            _shown(one["value"]),
            one["quality"],
            "\n".join(f"{kind}: {_shown(number)}" for kind, number in one["otherwise"].items()),
        )
        for name, one in found.items()
    ]
    common.print_table("", ("input", "from", "raw", "value", "quality", "raw, if it were"), rows)
    for name, one in found.items():
        if one["note"]:
            print(f"{name}: {one['note']}")


def _shown(value: float | str | None) -> str:
    if isinstance(value, str):
        return ascii(value)[1:-1]
    return "-" if value is None else f"{value:.10g}" if value.is_integer() else f"{value:.7g}"
