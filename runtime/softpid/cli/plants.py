from typing import Annotated

import typer

from softpid.cli import common
from softpid.cli.common import JsonOption
from softpid.errors import InputError, nearest


def command(
    model: Annotated[str | None, typer.Argument(help="Show this model alone.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the built-in plant models, with their parameters, inputs and outputs."""
    from softpid.config.reference import plants

    found = plants()
    if model is not None:
        if model not in found:
            raise InputError(f"unknown model {model!r}; {nearest(model, found)}")
        found = {model: found[model]}
    if as_json:
        common.print_json({"plants": found})
        return
    for name, plant in found.items():
        rows = []
        for part in ("parameters", "inputs", "outputs"):
            for key, about in plant[part].items():
                default = "required" if about["required"] else about["default"]
                shown = "" if part == "outputs" else default
                rows.append((part[:-1], key, about["unit"], shown, about["description"]))
        title = f"{name}:  {plant['equation']}\n{plant['description']}"
        common.print_table(title, ("", "name", "unit", "default", "meaning"), rows)
