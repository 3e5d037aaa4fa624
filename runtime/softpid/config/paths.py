"""Paths into a config, such as `loop.TIC101.pid.kc`: one syntax for events, --set and --vary."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel

from softpid.errors import InputError, nearest

_RIVALS = {"kc": "band", "band": "kc"}


def match(word: str, known: Iterable[str]) -> str | None:
    """The known name that is `word`, or the only one that differs just in letter case."""
    if not isinstance(known, Mapping):
        known = list(known)
    if word in known:
        return word
    alike = [name for name in known if name.lower() == word.lower()]
    return alike[0] if len(alike) == 1 else None


def split(path: str) -> list[str]:
    parts = [part.strip().strip("\"'") for part in re.sub(r"\[(\d+)\]", r".\1", path).split(".")]
    if not all(parts) or len(parts) > 10:
        raise InputError(f"{path[:80]!r} is not a path; write one like loop.TIC101.pid.kc")
    return parts


def plain(value: object) -> Any:
    """Tables and lists of plain values, with the keys that were given."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {
            field.alias or name: plain(getattr(value, name))
            for name, field in fields.items()
            if name in value.model_fields_set and getattr(value, name) is not None
        }
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, str) else value


def assign(model: BaseModel, document: object, parts: list[str], value: object) -> list[str]:
    """Set a value in `document`, which is `plain(model)`; None removes it.

    Returns the path as the model spells it. The value is checked later, with the rest.
    """
    node: object = model
    holder: Any = document
    spelled: list[str] = []
    for depth, part in enumerate(parts):
        last = depth == len(parts) - 1
        key, node = _child(node, part, ".".join(spelled), may_be_new=last)
        spelled.append(str(key))
        if not last:
            if isinstance(holder, dict) and key not in holder:
                holder[key] = {} if node is None else plain(node)
            holder[key] = _own(holder[key])
            holder = holder[key]
            node = holder if node is None else node
        elif value is None and isinstance(holder, dict):
            holder.pop(key, None)
        else:
            holder[key] = value
            if spelled[-2:-1] == ["pid"]:
                holder.pop(_RIVALS.get(str(key)), None)
    return spelled


def _own(table: object) -> object:
    """An earlier path may have put the caller's own table or list here, which must not change."""
    if isinstance(table, Mapping):
        return dict(table)
    return list(table) if isinstance(table, list | tuple) else table


def _child(node: object, part: str, above: str, *, may_be_new: bool) -> tuple[str | int, object]:
    where = f"{above}.{part}" if above else part
    if isinstance(node, list | tuple):
        if not part.isdecimal() or int(part) >= len(node):
            raise InputError(f"{where}: {above} has {len(node)} entries, counted from 0")
        return int(part), node[int(part)]
    if isinstance(node, BaseModel):
        fields = type(node).model_fields
        children = {field.alias or name: getattr(node, name) for name, field in fields.items()}
        may_be_new = False
    elif isinstance(node, dict):
        children = node
    else:
        raise InputError(f"{where}: {above} is a single value, with no keys below it")
    key = match(part, children)
    if key is None and (above.endswith("constants") or not may_be_new):
        raise InputError(f"{where}: there is no {part!r}; {nearest(part, children)}")
    return key or part, children.get(key or part)


def parse_setting(setting: str) -> tuple[str, object]:
    """`PATH=VALUE`, where the value is TOML or else bare text; `none` removes the key."""
    path, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not text:
        raise InputError(f"--set {setting}: write it as PATH=VALUE, such as loop.TIC101.pid.kc=2")
    if text.lower() == "none" and not path.lower().endswith("anti_windup"):
        return path, None
    try:
        return path, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return path, text
