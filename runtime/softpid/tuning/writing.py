"""Store tunings and setpoints in a config file, and leave the rest of it as it was."""

import codecs
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.blocks.tables import leaves
from softpid.config.loading import parse_toml
from softpid.config.model import Config
from softpid.config.paths import assign, match
from softpid.config.text import marked_encoding, read_text, replacing
from softpid.errors import InputError, listed, log

TUNED = (*STANDARD, *PARALLEL, "form", "action")


def retuning(loop: str, table: Mapping[str, object]) -> dict[str, object]:
    """The values that put a `pid` table's tuning in place of a loop's gains and schedule."""
    values = {f"loop.{loop}.pid.{key}": table.get(key) for key in TUNED}
    return values | {f"loop.{loop}.schedule": None}


def spelled(table: Mapping[str, object], timed: bool = True) -> dict[str, float | str]:
    """A `pid` table as it is written: four figures, and times with their unit."""

    def value(key: str, given: object) -> float | str:
        if isinstance(given, str):
            return given
        number = float(f"{given:.4g}")
        if timed and key in ("ti", "td"):
            return f"{number:g} s"
        return int(number) if number.is_integer() and number < 1e9 else number

    return {key: value(key, given) for key, given in table.items()}


def write_tunings(config: Config, tables: Mapping[str, Mapping[str, object]]) -> None:
    import tomlkit

    path = config.folder / Path(config.source).name
    if not config.source:
        raise InputError("--write: this config did not come from a file; use softpid.load")
    text = read_text(path)
    document = tomlkit.parse(text)
    for name, table in tables.items():
        if config.loop[name].schedule:
            raise InputError(
                f"{config.source}: loop.{name} takes its gains from its schedule, so nothing was "
                "written; tune at each point with --set, and copy the gains into the schedule"
            )
        loops = document.get(match("loop", document), {})
        if name not in loops:
            raise InputError(f"{config.source}: loop.{name} is not in the file; add it first")
        _store(loops[name], spelled(table))
    new = tomlkit.dumps(document)
    before, after = (
        Config.from_dict(parse_toml(one, config.source), folder=config.folder, source=config.source)
        for one in (text, new)
    )
    untuned = [f"loop.{name}.pid.{key}" for name in tables for key in TUNED]
    if _without(before, untuned) != _without(after, untuned):
        raise InputError(
            f"{config.source}: cannot edit this layout safely; copy the tuning by hand"
        )
    meant, on_file = (dict(leaves(_without(one, [*untuned, "name"]))) for one in (config, before))
    if odd := [key for key in meant | on_file if meant.get(key) != on_file.get(key)]:
        log.warning(
            "%s: the tuning was made with another %s than the file has, and may not suit the file",
            *(config.source, listed(odd)),
        )
    _rewrite(path, new)


def write_settings(path: Path, where: str, values: Mapping[str, Any]) -> None:
    """Set keys of the block at `where`, or remove those that are None."""
    import tomlkit

    text, (section, name) = read_text(path), where.split(".")
    document = tomlkit.parse(text)
    table = document.get(match(section, document), {}).get(name)
    if table is None:
        raise InputError(f"{path.name}: {where} is not in the file; add it first")
    values = {k: _plain(value) for k, value in values.items()}
    if gains := {k[4:]: value for k, value in values.items() if k.startswith("pid.")}:
        old = table.unwrap().get(match("pid", table), {})
        merged = {k.lower(): value for k, value in old.items() if k.lower() in TUNED} | gains
        _store(table, {key: value for key, value in merged.items() if value is not None})
    for key in (key for key in values if "." not in key):
        _add(table, match(key, table) or key, values[key])
    new = tomlkit.dumps(document)
    before, after = (
        Config.from_dict(parse_toml(one, path.name), folder=path.parent) for one in (text, new)
    )
    wanted = before.with_values({f"{where}.{key}": value for key, value in values.items()})
    if dict(leaves(wanted)) != dict(leaves(after)):
        raise InputError(f"{path.name}: cannot edit this layout safely; copy the values by hand")
    _rewrite(path, new)


def _rewrite(path: Path, text: str) -> None:
    content = _encoded(text, path.read_bytes())
    with replacing(path) as draft:
        draft.write_bytes(content)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and abs(value) < 1e9 and value % 1 == 0 else value


def _without(config: Config, keys: Iterable[str]) -> dict[str, object]:
    document = config.to_dict()
    for key in keys:
        assign(config, document, key.split("."), None)
    return document


def _store(loop: Any, table: Mapping[str, float | str]) -> None:
    import tomlkit

    key = match("pid", loop)
    if key is None:
        _add(loop, key := "pid", tomlkit.inline_table())
    old = loop[key].unwrap()
    by_lower = {name.lower(): name for name in old}
    defaults = {"action": "reverse"} | ({} if "ki" in table or "kp" in table else {"form": "ideal"})
    wanted = dict(table) | {k: v for k, v in defaults.items() if k in by_lower and k not in table}
    stale = [name for name in old if name.lower() in TUNED and name.lower() not in wanted]
    new = {by_lower.get(name, name): value for name, value in wanted.items()}
    if isinstance(loop[key], tomlkit.items.InlineTable) and (stale or new.keys() - old.keys()):
        # tomlkit spaces an inline table badly as keys come and go, so write it afresh.
        kept = {k: v for k, v in loop[key].items() if k not in stale and k not in new}
        entries = (f"{k} = {tomlkit.item(v).as_string()}" for k, v in (new | kept).items())
        loop[key] = tomlkit.value("{ " + ", ".join(entries) + " }")
        return
    for name, value in new.items():
        _add(loop[key], name, value)
    for name in stale:
        del loop[key][name]


def _add(table: Any, key: str, value: object) -> None:
    """Set a key. A new one goes above the table's last comments, which belong to what follows."""
    import tomlkit

    body = table.value.body if isinstance(table, tomlkit.items.Table) else []
    trailing = []
    while key not in table and body and body[-1][0] is None:
        trailing.append(body.pop())
    table[key] = value
    body.extend(reversed(trailing))


def _encoded(text: str, before: bytes) -> bytes:
    """In the encoding, and with the line ends, that the file had."""
    encoding = marked_encoding(before) or "utf-8"
    if before.startswith(codecs.BOM_UTF16_BE):
        encoding, text = "utf-16-be", "\ufeff" + text
    try:
        old = before.decode(encoding)
    except UnicodeDecodeError:
        encoding, old = "cp1252", before.decode("cp1252", "replace")
    return text.replace("\n", "\r\n" if "\r\n" in old else "\n").encode(encoding, "replace")
