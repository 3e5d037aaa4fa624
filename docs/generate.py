"""Write the reference pages and the JSON Schema from the declarations: `make docs`."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from softpid.blocks.block import Block
from softpid.blocks.catalog import BLOCKS
from softpid.config import reference
from softpid.config.json_schema import schema
from softpid.config.messages import models_in
from softpid.config.model import Config

FOLDER = Path(__file__).parent
NOTE = "<!-- Written by docs/generate.py from the declarations. Edit those, then `make docs`. -->"


def table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def words(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{word}`" for word in get_args(annotation) if isinstance(word, str)]
    return [word for argument in get_args(annotation) for word in words(argument)]


def default(about: dict[str, Any]) -> str:
    value = about["default"]
    if about["required"]:
        return "required"
    if value is None or value in ({}, [], ""):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def keys(model: type[BaseModel], skip: tuple[str, ...] = ()) -> str:
    rows = []
    pairs = zip(reference.keys(model).items(), model.model_fields.values(), strict=True)
    for (key, about), field in pairs:
        choices = ", ".join(words(field.annotation))
        meaning = about["description"] + f" ({choices})" * bool(choices)
        if key not in skip:
            rows.append((f"`{key}`", default(about), meaning))
    return table(("key", "default", "meaning"), rows)


def signals(model: type[Block]) -> str:
    ports = dict(model.PORTS) | dict(model.model_construct().extras)
    rows = [
        (f"`{name}`" if name else "the bare name", port.role.name.lower(), port.meaning)
        for name, port in ports.items()
    ]
    return table(("signal", "[role](safety.md#signals)", "meaning"), rows)


def section(path: str, model: type[BaseModel], seen: set[type]) -> Iterator[str]:
    seen.add(model)
    yield f"## `{path}`" if path else "## Top level"
    if path:
        yield inspect.cleandoc(model.__doc__ or "")
    yield keys(model)
    if issubclass(model, Block):
        yield signals(model)
    for name, field in model.model_fields.items():
        for inner in models_in(field.annotation):
            below = f"{path}.{name}".lstrip(".") + ".NAME" * (get_origin(field.annotation) is dict)
            if inner not in seen and below not in ("plant.NAME", "block.NAME"):
                yield from section(below, inner, seen)


def keys_page() -> Iterator[str]:
    yield "# Config reference"
    yield (
        "Every key and signal. [Config files](configuration.md) explains the syntax; "
        "[plants](plants.md) and [blocks](blocks.md) have their own pages. "
        "Durations are shown in seconds."
    )
    yield from section("", Config, set())


def plants_page() -> Iterator[str]:
    yield "# Plant reference"
    yield (
        "A `[plant.NAME]` table has `model`, that model's parameters, and `inputs`: a number or a "
        "signal for each input. Its inputs and outputs are signals, `NAME.port`. "
        "[Simulation](simulation.md) covers transfer functions, accuracy and plants of your own."
    )
    for name, plant in reference.plants().items():
        yield from (f"## `{name}`", f"    {plant['equation']}", plant["description"])
        rows = [
            (
                part[:-1],
                f"`{key}`",
                about["unit"],
                default(about) * (part != "outputs"),
                about["description"],
            )
            for part in ("parameters", "inputs", "outputs")
            for key, about in plant[part].items()
        ]
        yield table(("", "name", "unit", "default", "meaning"), rows)


def tables_in(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for inner in (m for field in model.model_fields.values() for m in models_in(field.annotation)):
        yield from (inner, *tables_in(inner))


def blocks_page() -> Iterator[str]:
    yield "# Block reference"
    yield (
        "A `[block.NAME]` table has a `type`, that type's keys, and an optional `description`. "
        "[Control structures](structures.md) shows them at work. `alarms` is the table of "
        "[a loop's alarms](keys.md#loopnamealarms)."
    )
    for model in dict.fromkeys(BLOCKS.values()):
        yield "## " + ", ".join(f"`{kind}`" for kind, other in BLOCKS.items() if other is model)
        yield from (inspect.cleandoc(model.__doc__ or ""), keys(model, ("type", "description")))
        yield signals(model)
        for inner in tables_in(model):
            if "alarms" not in model.model_fields:
                yield from (inspect.cleandoc(inner.__doc__ or ""), keys(inner))


def files() -> dict[str, str]:
    pages = {"keys.md": keys_page, "plants.md": plants_page, "blocks.md": blocks_page}
    texts = {name: "\n\n".join([NOTE, *page()]) + "\n" for name, page in pages.items()}
    return texts | {"softpid.schema.json": json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for name, text in files().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
