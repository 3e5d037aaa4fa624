"""Decide what a new run takes over from the last one, and say so."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from softpid.blocks import cascade
from softpid.blocks.keys import SignalName
from softpid.config.model import SECTIONS, Config
from softpid.engine.legend import Memory
from softpid.errors import InputError, listed, show_duration
from softpid.history import schema
from softpid.history.resume import carry, salvage
from softpid.history.resume.age import Boot, outage
from softpid.history.resume.salvage import Checkpoint
from softpid.live.operator.edits import differences, is_label
from softpid.live.scan.runtime import Runtime

# With its wires, these make a block another one. Each has its default.
_IDENTITY = {
    **dict.fromkeys(("type", "model", "topic", "path", "from", "modbus", "register")),
    **dict.fromkeys(("action", "pid.action"), "reverse"),
}
_CANDIDATES = 5  # checkpoints that are tried, where the latest are damaged
_KEPT = "trips, off, programs and the operator's settings are kept"

Document = Mapping[str, Mapping[str, Mapping[str, object]]]  # of a config: section, name and key


class Start(NamedTuple):
    note: str
    is_warning: bool = False
    event_time: float = 0.0  # how far the events had got


def cold(reason: str) -> Start:
    return Start(f"cold start: {reason}", is_warning=True)


def restart(path: Path, runtime: Runtime, now: float, boot: Boot | None, trouble: str) -> Start:
    """Resume the latest checkpoint, of the config's name if there is one. The file is only read.

    `trouble` says why that may not be the last state.
    """
    fresh, name = runtime.machine.copy(), runtime.config.name
    sources: list[Callable[[sqlite3.Connection, str], Checkpoint | None]]
    sources = [partial(_checkpoint, skip=skip) for skip in range(_CANDIDATES)]
    sources.insert(1, salvage.rebuilt)
    for find in sources:
        try:
            with closing(schema.connect_to_read(path)) as db:
                found = find(db, name)
            if found:
                age = outage(found["time"], found["memory"], now, boot)
                return _resume(found, runtime, age, trouble)
        except (*schema.DAMAGE, AttributeError) as error:
            runtime.machine.restore(fresh)
            trouble = trouble or _trouble(error)
        if not trouble:
            return Start("cold start: there is no stored state yet")
    return cold(trouble)


def _trouble(error: Exception) -> str:
    problem = "cannot be read" if isinstance(error, sqlite3.OperationalError) else "is damaged"
    return f"the stored state {problem} ({error}), so a trip or an off may have been lost"


def _checkpoint(db: sqlite3.Connection, name: str, skip: int = 0) -> Checkpoint | None:
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():  # the disk is full
        return None
    row = db.execute(
        "SELECT c.*, name, tick_length, legend, config FROM checkpoints c "
        "LEFT JOIN runs USING (run) LEFT JOIN configs USING (run, revision) "
        "ORDER BY coalesce(name = ?, 1) DESC, run DESC LIMIT 1 OFFSET ?",
        (name, skip),
    ).fetchone()
    return dict(row) if row else None


def _resume(found: Checkpoint, runtime: Runtime, age: float | None, trouble: str) -> Start:
    config, machine = runtime.config, runtime.machine
    old = Memory.split(json.loads(found["legend"]), schema.unpack(found["memory"]))
    state = f"the state of run {found['run']}"
    if not config.history.max_age:
        return cold(f"{state} is too old (history.max_age is 0){_losses(old)}")

    before, after = json.loads(found["config"]), config.to_dict()
    tables = {k: table for section in SECTIONS for k, table in before.get(section, {}).items()}
    former = {name: name for name in config.blocks if name in old.blocks}
    renamed = _renamed(config, before, after)
    former |= renamed
    overridden = _overridden(config, runtime.overrides)
    edited = {
        name: list({**differences(tables[former[name]], table), **dict.fromkeys(overridden[name])})
        for section in SECTIONS
        for name, table in after.get(section, {}).items()
        if name in former
    }
    why_cold = trouble or _unfit(config, found["name"], age, state)
    changed = {} if why_cold else _changed(config, before, after, renamed)

    views = defaultdict(list)
    for name, view in machine.named.views():
        views[name].append(view)
    heirs = {
        name: carry.Heir(
            *(machine, name, views[name], old.blocks[was], tables[was], edited[name]),
            overridden=overridden[name],
            warm=not why_cold and name not in changed,
        )
        for name, was in former.items()
        if name not in config.history.forget
    }
    machine.steps, same_tick = int(found["steps"]), found["tick_length"] == config.tick
    at_rest = carry.resume(machine, old, heirs, float(found["event_time"]), same_tick)
    runtime.resume_steps(found["steps"])

    if why_cold:
        notes = [f"cold start: {why_cold}", _KEPT]
    else:
        notes = [f"warm start from {state}, {show_duration(round(age or 0, 1))} old"]
        paths = [f"{config.path_of(name)}.{key}" for name in heirs for key in edited[name]]
        afresh = [name for name in changed if name in heirs]
        causes = listed(list(dict.fromkeys(changed.values())))
        notes += [f"edited in the file since: {listed(paths)}"] if paths else []
        notes += [f"{listed(afresh)} started afresh, as {causes}, but {_KEPT}"] if afresh else []
        notes += [f"simulated again from rest: {listed(at_rest)}"] if at_rest else []
    warnings = [warning for heir in heirs.values() for warning in heir.warnings]
    warnings += [f"{name} is taken to be {was}, renamed" for name, was in renamed.items()]
    warnings += [f"{name} starts afresh, by history.forget" for name in config.history.forget]
    warnings += [_gone(name, old) for name in old.blocks if name not in former.values()]
    is_warning = bool(why_cold or changed or warnings)
    return Start("\n  ".join(["; ".join(notes), *warnings]), is_warning, found["event_time"])


def _losses(old: Memory) -> str:
    """What a start from nothing gives up."""
    views = old.blocks.items()
    tripped = [name for name, view in views if view.cell("trip.latched") > 0]
    off = [k for k, view in views if view.setting("mode") == "off"]
    losses = ["every mode, setpoint, tuning and program is the file's again"]
    losses += [f"the latched trip of {listed(tripped)} is not carried over"] if tripped else []
    losses += [f"{listed(off)} had been off"] if off else []
    return "".join(f"; {loss}" for loss in losses)


def _gone(name: str, old: Memory) -> str:
    what = "latched trip" if old.blocks[name].cell("trip.latched") > 0 else "state"
    return f"{name} is no longer in the file, so its {what} is not carried over"


def _unfit(config: Config, name: str, age: float | None, state: str) -> str | None:
    """Why no block can take up exactly where it was."""
    limit = f"history.max_age is {show_duration(config.history.max_age)}"
    if name != config.name:
        return f"{state} is from another config (its name is {name[:100]!r})"
    if age is None:
        return f"{state} is of unknown age, as this computer's clock cannot be trusted"
    if age >= config.history.max_age:
        return f"{state} is too old, at {show_duration(age)} ({limit})"
    return None


def _overridden(config: Config, paths: list[str]) -> dict[str, list[str]]:
    """Each block's keys that this start sets over the file."""
    keys = defaultdict(list)
    for path in paths:
        with suppress(InputError):  # not a key of a block
            name, key = config.locate(path)
            keys[name].append(key)
    return keys


def _renamed(config: Config, before: Document, after: Document) -> dict[str, str]:
    """The former name of each new block that is like just one that has gone, or has its PV."""

    def is_alike(old: Mapping[str, object], new: Mapping[str, object]) -> bool:
        edits = differences(old, new)
        if "pv" in new and not edits.keys() & {"pv", "type"}:
            return True
        return all(is_label(key) or _is_wire(config, now) for key, (_, now) in edits.items())

    renamed = {}
    for section in SECTIONS:
        old, new = before.get(section, {}), after.get(section, {})
        gone = [name for name in old if name not in config.blocks]
        for name in (name for name in new if name not in old and gone):
            alike = [was for was in gone if is_alike(old[was], new[name])]
            same = [was for was in alike if old[was] == new[name]]
            if len(found := same or alike) == 1:
                renamed[name] = found[0]
                gone.remove(found[0])
    return renamed


def _changed(
    config: Config, before: Document, after: Document, renamed: Mapping[str, str]
) -> dict[str, str]:
    """The blocks that no longer read or drive what they did, each with the edit that shows it."""
    blocks, changed = config.blocks, {}
    for section in (*SECTIONS, "output"):
        old = before.get(section, {})
        for name, table in after.get(section, {}).items():
            if name not in old:
                if section != "output":
                    changed[name] = (
                        f"{section}.{name} {'is renamed' if name in renamed else 'is new'}"
                    )
            elif key := _other_identity(config, old[name], table) or _other_unit(
                before, after, table
            ):
                is_output = section == "output"
                names = cascade.behind(config.output[name].source, blocks) if is_output else [name]
                changed |= dict.fromkeys(names, f"{section}.{name}.{key} differs")
    for name, block in blocks.items():
        for device in cascade.devices(block.measured(), blocks):
            if device in changed:
                changed.setdefault(name, changed[device])
    return changed


def _other_unit(before: Document, after: Document, table: Mapping[str, object]) -> str | None:
    units = (
        document.get("modbus", {}).get(str(table.get("modbus")), {}) for document in (before, after)
    )
    return "modbus" if len({(k.get("address"), k.get("unit", 1)) for k in units}) > 1 else None


def _other_identity(
    config: Config, old: Mapping[str, object], new: Mapping[str, object]
) -> str | None:
    for key, pair in differences(old, new).items():
        if key in _IDENTITY:
            if len({_IDENTITY[key] if value is None else value for value in pair}) > 1:
                return key
        elif not is_label(key) and any(_is_wire(config, value) for value in pair):
            return key
    return None


def _is_wire(config: Config, value: object) -> bool:
    return isinstance(value, str) and SignalName(value).block in config.blocks
