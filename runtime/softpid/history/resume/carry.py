"""Carry state from a stored memory into a new machine, by name."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from softpid.blocks.block import SWITCHED_OFF, is_switched_off, lookup
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.engine.llvm import event_table
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.graph.terms import Keep
from softpid.history.legend import Memory, View
from softpid.history.resume import flows
from softpid.live.operator.edits import FOLLOWERS

_OPERATORS = ("setpoint", "mode", *(f"pid.{key}" for key in (*STANDARD, *PARALLEL)))


@dataclass
class Heir:
    """A block of the new machine, with what it had in the old one: that block's `Restart`."""

    machine: Machine
    name: str
    views: list[View]  # a block that several systems read has one in each
    old: View
    table: Mapping[str, Any]
    edited: Collection[str]
    overridden: Collection[str]
    warm: bool
    seamless: bool = False
    warnings: list[str] = field(default_factory=list)

    def stored(self, cell: str) -> float:
        return self.old.cell(cell)

    def cell(self, name: str) -> float:
        return self.views[0].cell(name)

    def set_cells(self, values: Mapping[str, float]) -> None:
        for view in self.views:
            view.set_cells(values)

    def setting(self, key: str) -> float | str | None:
        return self.machine.setting(self.name, key) if self._can_set(key) else None

    def set(self, key: str, value: float | str | None) -> None:
        if self._can_set(key):
            self.machine.apply(self.machine.writes(self.name, key, value))

    def _can_set(self, key: str) -> bool:
        return self.machine.can_write(self.name, key)

    def is_edited(self, key: str) -> bool:
        return key in self.edited

    def is_overridden(self, key: str) -> bool:
        return key in self.overridden

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.machine.config.path_of(self.name)}: {message}")


def resume(
    machine: Machine,
    new: Memory,
    old: Memory,
    heirs: Mapping[str, Heir],
    *,
    event_time: float,
    steps: int,
    same_tick: bool,
) -> list[str]:
    """Set a machine up to go on, from its tick 0, where another run left off.

    Returns the simulated plants that could not go on, and so start at rest.
    """
    _copy_cells(machine, heirs)
    for heir in heirs.values():
        _copy_settings(heir)
    _pass_events(machine, {name: heir.old for name, heir in heirs.items()}, event_time, 0)

    def may_go_on(name: str) -> bool:
        heir = heirs.get(name)
        return bool(heir and heir.warm and same_tick and flows.survives(machine, name, heir.edited))

    going_on = flows.carry(machine, new, old, may_go_on, steps, 0)
    with_devices = machine.with_devices()
    for name, heir in heirs.items():
        heir.seamless = name in going_on and name not in with_devices
        machine.config.blocks[name].restarted(heir)
    machine.start_on_devices()
    return [name for name in machine.config.plant if name not in going_on]


def transplant(machine: Machine, new: Memory, old: Memory, image: Mapping[str, Any]) -> None:
    """Give a machine all that has a name in a memory of the same config, at the same tick."""
    for name, view in new.views():
        source = old.blocks[name]
        view.set_cells({cell: source.cell(cell) for cell in source.legend["cells"]})
        for key in view.legend["keys"].keys() & source.legend["keys"].keys():
            if machine.is_setting(name, key):
                machine.apply(machine.writes(name, key, source.setting(key)))
    for group in machine.groups:
        if (row := group.program.rows.get(group.network.last_scan)) is not None:
            group.memory[:, row] = image["tick"] - 1
    _pass_events(machine, old.blocks, image["event_time"], image["tick"])
    flows.carry(machine, new, old, lambda _: True, image["steps"], image["tick"])


def _copy_cells(machine: Machine, heirs: Mapping[str, Heir]) -> None:
    keeps = [{(c.owner, c.name): c.keep for c in group.named_cells()} for group in machine.groups]
    pairs: dict[tuple[int, int, bool], Any] = {}  # like blocks share a legend
    for name, heir in heirs.items():
        least = Keep.WARM if heir.warm else Keep.ALWAYS
        for view, place in zip(heir.views, machine.places[name], strict=True):
            key = id(view.legend), id(heir.old.legend), heir.warm
            if key not in pairs:
                target, stored = view.legend["cells"], heir.old.legend["cells"]
                kept = [
                    c for c in target if c in stored and keeps[place.group][place.twin, c] >= least
                ]
                pairs[key] = [np.array([rows[c] for c in kept], int) for rows in (target, stored)]
            view.lane[pairs[key][0]] = heir.old.lane[pairs[key][1]]


def _copy_settings(heir: Heir) -> None:
    """What events and commands had set, unless the file has had a later word on it."""
    machine, name = heir.machine, heir.name
    block = machine.config.blocks[name]
    keys = heir.old.legend["keys"]
    mode, register = (heir.old.setting(k) if k in keys else None for k in ("mode", SWITCHED_OFF))
    if is_switched_off(mode, register, heir.table.get("mode")):  # no edit switches a heater on
        heir.set(SWITCHED_OFF, 1.0)
        heir.set("mode", "off")
        heir.warn('it was switched off, and stays so; send {"mode": "auto"} to start it')
    for key in keys:
        value = heir.old.setting(key)
        can_set = machine.can_write(name, key) and machine.is_setting(name, key)
        if can_set and value == heir.setting(key):
            continue
        is_operators = key in _OPERATORS and (value or None) != (lookup(heir.table, key) or None)
        if not can_set or heir.is_edited(key):
            if is_operators or key == "mode":
                heir.warn(
                    f"{key} = {_shown(value)} is not resumed, as the file or --set replaces it"
                )
        elif key in block.FAULTS:
            if heir.setting(key) in (None, "none", 0):
                heir.warn(f"the injected {key} = {_shown(value)} is not resumed")
        elif key in FOLLOWERS:
            heir.set(key, value if heir.warm else heir.setting(key))
        else:
            try:
                if heir.edited:
                    block = machine.config.changed_block(name, block, {key: value})
            except InputError as error:
                heir.warn(f"{key} = {value} is not resumed, as the file changed: {error}")
                if key == "mode":
                    heir.set(key, "off")
            else:
                heir.set(key, value)


def _shown(value: float | str | None) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value or "none")


def _pass_events(machine: Machine, old: Mapping[str, View], event_time: float, tick: int) -> None:
    """Make `event_time` fall on `tick`: strike out earlier events, and let a ramp go on."""
    now, last_tick = event_time / machine.config.tick, tick - 1
    now = round(now) if math.isclose(now, round(now), rel_tol=1e-12) else now
    for group in machine.groups:
        for lane, system in enumerate(group.network.systems):
            if not system.changes:
                break
            numbers = group.memory[lane // group.width, :, lane % group.width]
            rows = numbers[group.event_row :]
            latest = {}
            for i, change in enumerate(system.changes):
                if change.block not in old:  # it starts afresh, and so do its events
                    continue
                entry = rows[i * event_table.SIZE : (i + 1) * event_table.SIZE]
                if entry[event_table.START] * (1 - 1e-14) - event_table.SLACK <= now - 1:
                    entry[event_table.STATUS] = event_table.DONE
                    latest[change.block, change.key] = entry
                entry[event_table.START] -= now - tick
            for (block, key), entry in latest.items():
                is_fault = key in machine.config.blocks[block].FAULTS and not tick
                if old[block].is_ramping(key) and not is_fault:
                    left = entry[event_table.START] + entry[event_table.LENGTH] - last_tick
                    entry[[event_table.START, event_table.LENGTH]] = last_tick, max(left, 0.0)
                    entry[event_table.ORIGIN] = numbers[int(entry[event_table.TARGET])]
                    entry[event_table.STATUS] = event_table.RAMPING
