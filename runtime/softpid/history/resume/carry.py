"""Carry state from a stored memory into a new machine, by name."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from softpid.blocks.block import SWITCHED_OFF, is_switched_off
from softpid.blocks.cascade import devices
from softpid.blocks.keys import Setting
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.blocks.tables import lookup
from softpid.engine.legend import Memory, View
from softpid.engine.llvm.event_table import (
    DONE,
    LENGTH,
    ORIGIN,
    RAMPING,
    START,
    STATUS,
    TARGET,
    due_at,
)
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.graph.arrays import Indices
from softpid.graph.terms import Keep
from softpid.history.resume import flows
from softpid.live.operator.edits import FOLLOWERS

_OPERATORS = ("setpoint", "mode", "value", *(f"pid.{key}" for key in (*STANDARD, *PARALLEL)))


@dataclass
class Heir:
    """A block of the new machine, with what it had in the old one: that block's `Restart`."""

    machine: Machine
    name: str
    views: list[View]  # a block that several systems read has one in each
    old: View
    table: Mapping[str, object]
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

    def setting(self, key: str) -> Setting:
        return self.machine.setting(self.name, key) if self._can_set(key) else None

    def set(self, key: str, value: Setting) -> None:
        if self._can_set(key):
            self.machine.apply(self.machine.writes(self.name, key, value))

    def _can_set(self, key: str) -> bool:
        return self.machine.can_write(self.name, key)

    def is_edited(self, key: str) -> bool:
        return key in self.edited

    def is_overridden(self, key: str) -> bool:
        return key in self.overridden

    def is_measured(self, key: str) -> bool:
        blocks = self.machine.config.blocks
        return bool(devices(lookup(blocks[self.name], key), blocks))

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.machine.config.path_of(self.name)}: {message}")


def resume(
    machine: Machine, old: Memory, heirs: Mapping[str, Heir], event_time: float, same_tick: bool
) -> list[str]:
    """Set a machine up to go on, from its tick 0, where another run left off.

    Returns the simulated plants that could not go on, and so start at rest.
    """
    _copy_cells(machine, heirs)
    for heir in heirs.values():
        _copy_settings(heir)
    _pass_events(machine, {name: heir.old for name, heir in heirs.items()}, event_time)

    def may_go_on(name: str) -> bool:
        heir = heirs.get(name)
        return bool(heir and heir.warm and same_tick and flows.survives(machine, name, heir.edited))

    going_on = flows.carry(machine, old, may_go_on)
    with_devices = machine.with_devices()
    for name, heir in heirs.items():
        heir.seamless = name in going_on and name not in with_devices
        machine.config.blocks[name].restarted(heir)
    machine.start_on_devices()
    return [name for name in machine.config.plant if name not in going_on]


def transplant(machine: Machine, old: Memory, event_time: float) -> None:
    """Give a machine all that has a name in a memory of the same config, at the same tick."""
    for name, view in machine.named.views():
        source = old.blocks[name]
        view.set_cells({cell: source.cell(cell) for cell in source.legend["cells"]})
        for key in view.legend["keys"].keys() & source.legend["keys"].keys():
            if machine.is_setting(name, key):
                machine.apply(machine.writes(name, key, source.setting(key)))
    _pass_events(machine, old.blocks, event_time)
    flows.carry(machine, old, lambda _: True)


def _copy_cells(machine: Machine, heirs: Mapping[str, Heir]) -> None:
    pairs: dict[tuple[int, int, bool], list[Indices]] = {}  # like blocks share a legend
    for name, heir in heirs.items():
        least = Keep.WARM if heir.warm else Keep.ALWAYS
        for view in heir.views:
            key = id(view.legend), id(heir.old.legend), heir.warm
            if key not in pairs:
                target, stored = view.legend["cells"], heir.old.legend["cells"]
                keeps = machine.keeps(name)
                kept = [cell for cell in target if cell in stored and keeps[cell] >= least]
                pairs[key] = [np.array([rows[c] for c in kept], int) for rows in (target, stored)]
            view.lane[pairs[key][0]] = heir.old.lane[pairs[key][1]]


def _copy_settings(heir: Heir) -> None:
    """What events and commands had set, unless the file has had a later word on it."""
    machine, name = heir.machine, heir.name
    block = machine.config.blocks[name]
    mode, register = heir.old.setting("mode"), heir.old.setting(SWITCHED_OFF)
    if is_switched_off(mode, register, heir.table.get("mode")):  # no edit switches a heater on
        heir.set(SWITCHED_OFF, 1.0)
        heir.set("mode", "off")
        heir.warn('it was switched off, and stays so; send {"mode": "auto"} to start it')
    for key in heir.old.legend["keys"]:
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


def _shown(value: Setting) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value or "none")


def _pass_events(machine: Machine, old: Mapping[str, View], event_time: float) -> None:
    """Make `event_time` fall on the next tick: strike out earlier events, and let a ramp go on."""
    now, tick = event_time / machine.config.tick, machine.next_tick
    now = round(now) if math.isclose(now, round(now), rel_tol=1e-12) else now
    for name, view in machine.named.views():
        for key in view.legend["events"] if name in old else ():  # else its events start afresh
            past = [entry for entry in view.events(key) if due_at(entry[START]) <= now - 1]
            for entry in past:
                entry[STATUS] = DONE
            for entry in view.events(key):
                entry[START] -= now - tick
            is_fault = key in machine.config.blocks[name].FAULTS and not tick
            if past and old[name].is_ramping(key) and not is_fault:
                ramp = past[-1]
                ramp[[START, LENGTH]] = tick - 1, max(ramp[START] + ramp[LENGTH] - (tick - 1), 0.0)
                ramp[[ORIGIN, STATUS]] = view.lane[int(ramp[TARGET])], RAMPING
