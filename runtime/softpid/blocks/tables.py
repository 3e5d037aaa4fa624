"""Reading a table's values by their dotted keys."""

from typing import Any

from pydantic import BaseModel

Leaf = float | str
_PLAIN = float, str, int


def leaves(value: Any, prefix: str = "") -> list[tuple[str, Leaf]]:
    """Every plain value below a table, with its dotted key."""
    found: list[tuple[str, Leaf]] = []
    is_table = isinstance(value, BaseModel)
    value = value.__dict__ if is_table else value
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if item is None:
            continue
        path = prefix + (str(key).removesuffix("_") if is_table else str(key))
        if isinstance(item, _PLAIN):
            found.append((path, item))
        else:
            found += leaves(item, path + ".")
    return found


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
