"""What the declarations say about each table's keys, for `softpid plants` and the manual."""

import inspect
from typing import TypedDict

from pydantic import BaseModel

from softpid.blocks.plants.plant import unit_of
from softpid.config.paths import plain
from softpid_plants import MODELS
from softpid_plants.declare import Plant


class Key(TypedDict):
    unit: str
    required: bool
    default: object
    description: str


class PlantReference(TypedDict):
    equation: str
    description: str
    parameters: dict[str, Key]
    inputs: dict[str, Key]
    outputs: dict[str, Key]


def keys(model: type[BaseModel]) -> dict[str, Key]:
    return {
        field.alias or name: Key(
            unit=unit_of(field),
            required=field.is_required(),
            default=None if field.is_required() or field.default_factory else plain(field.default),
            description=field.description or "",
        )
        for name, field in model.model_fields.items()
    }


def plants() -> dict[str, PlantReference]:
    """Each built-in plant's equation, parameters, inputs and outputs.

    For example:

        print(softpid.plants()["heated_tank"])
    """
    y = Key(unit="", required=False, default=None, description="the output")
    found = {}
    for name, model in MODELS.items():
        equation, _, about = inspect.cleandoc(model.__doc__ or "").partition("\n\n")
        found[name] = PlantReference(
            equation=equation,
            description=" ".join(about.split()),
            parameters=keys(model),
            inputs=keys(model.Inputs) if issubclass(model, Plant) else {},
            outputs=keys(model.Outputs or model.State) if issubclass(model, Plant) else {"y": y},
        )
    return found
