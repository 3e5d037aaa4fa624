"""Turn pydantic's errors into one message that names the key and the mend."""

import re
from collections.abc import Iterator, Mapping
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from softpid.blocks.loop.pid_table import Tuning
from softpid.errors import InputError, nearest, placed

Model = TypeVar("Model", bound=BaseModel)

_PLAIN = {
    "missing": "is required; add it",
    "dict_type": "must be a table, as in { key = value }",
    "model_type": "must be a table, as in { key = value }",
    "list_type": "must be a list, in square brackets",
    "tuple_type": "must be a list, as in [0, 100]",
    "finite_number": "must be a finite number",
    "string_type": "must be text, in quotes",
}


def validate(model: type[Model], given: object, where: str = "") -> Model:
    """`given` as a `model`, or an InputError about the key below `where` that is wrong."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise _refusal(model, error, where) from None


def retuned(tuning: Tuning, keys: Mapping[str, object]) -> Tuning:
    """`tuning.changed`, with the same kind of message."""
    try:
        return tuning.changed(**keys)
    except ValidationError as error:
        raise _refusal(Tuning, error, "") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _refusal(model: type[BaseModel], error: ValidationError, where: str) -> InputError:
    # A misspelt key also shows up as a missing one; the misspelling is the news.
    first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = ".".join(str(part) for part in (where, *first["loc"]) if part != "")
    path = re.sub(r"\.(function-\w+\[.*|dict\[.*|float|constrained-\w+)", "", path)
    return InputError(placed(path, _explain(model, first)))


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    kind, given, place = error["type"], error["input"], error["loc"]
    if kind == "extra_forbidden":
        return f"unknown key; {nearest(str(place[-1]), _keys(model, place[:-1]))}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        return f"{_short(given)} is not one of {error['ctx']['expected']}"
    if kind == "missing" and place and isinstance(place[-1], int):
        return "the list is too short; write it as [low, high]"
    if kind == "too_long" and isinstance(given, list):
        return f"{_short(given)} has too many entries; write decimals with a point, not a comma"
    if kind in ("float_parsing", "float_type"):
        comma = isinstance(given, str) and re.fullmatch(r"[-+\d. ]*,[\d,. ]+", given)
        return f"must be a number, not {_short(given)}" + ("; use a decimal point" if comma else "")
    if kind in _PLAIN:
        return _PLAIN[kind]
    message = re.sub(r"^(Input|String|Value) should", "must", error["msg"])
    message = re.sub(r"greater than or equal to 0\.0{8,}\d+", "above 0", message)
    return f"{message}, not {_short(given)}"


def _short(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 50 else text[:47] + "..."


def _keys(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        if field := model.model_fields.get(str(part)):
            model = next(models_in(field.annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)
