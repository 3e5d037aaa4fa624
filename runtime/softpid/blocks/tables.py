"""Reading a table's values by their dotted keys."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

Leaf = float | str


def leaves(value: Any, prefix: str = "") -> Iterator[tuple[str, Leaf]]:
    """Every plain value below a table, with its dotted key."""
    if isinstance(value, BaseModel):
        value = {key.removesuffix("_"): item for key, item in value.__dict__.items()}
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if item is None:
            continue
        if isinstance(item, float | str | int):
            yield f"{prefix}{key}", item
        else:
            yield from leaves(item, f"{prefix}{key}.")


def lookup(value: Any, key: str) -> Any:
    """The value at a dotted key, or None where the key is left out."""
    for part in key.split("."):
        if value is None:
            break
        if isinstance(value, dict):
            value = value.get(part)
        elif isinstance(value, list | tuple):
            value = value[int(part)]
        else:
            value = getattr(value, attribute(value, part))
    return value


def attribute(table: object, key: str) -> str:
    """The name of a key's field. It ends in _ where Python or a method has that name already."""
    return key + "_" if key + "_" in getattr(table, "__dict__", ()) else key
