"""Carry the continuous part of a stored memory over: plants, lags and dead times."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from softpid.engine.group import RUNAWAY, Group
from softpid.engine.machine import Machine
from softpid.engine.scores import SCORES
from softpid.history.legend import Memory
from softpid.live.operator.edits import is_label


def survives(machine: Machine, name: str, edited: Collection[str]) -> bool:
    """Whether a block's edits leave what the numbers of plants and dead times stand for."""
    substep = machine.groups[machine.places[name][0].group].program.substep
    # A recycle's past is sampled at a rate that follows from the state of rest.
    has_recycle = bool(substep and substep.remember)
    return name in machine.config.input or all(
        is_label(key)
        or key.startswith("alarms.")
        or (machine.can_write(name, key) and not has_recycle)
        for key in edited
    )


def carry(
    machine: Machine,
    new: Memory,
    old: Memory,
    may_go_on: Callable[[str], bool],
    steps: int,
    tick: int,
) -> set[str]:
    """Returns the blocks of the systems that go on. The others stay at rest."""
    going_on: set[str] = set()
    for group in machine.groups:
        lacking = []
        for system in group.network.systems:
            names = tuple(system.blocks)
            if names not in old.systems or not all(map(may_go_on, names)):
                continue
            (legend, lane), (old_legend, old_lane) = new.systems[names], old.systems[names]
            own = legend["flows"]
            stored = old_legend.get("flows") or _first_release(old_legend, own, group)
            has_run_away = not (np.abs(old_lane[stored["states"]]) < RUNAWAY**2).all()
            if has_run_away or any(own[key] != stored[key] for key in ("owners", "rings")):
                continue
            if len(own["states"]) != len(stored["states"]):
                continue
            lane[own["states"]] = old_lane[stored["states"]]
            if rows := sum(own["rings"]):
                lane[-rows:] = old_lane[-rows:]
            if len(own["taps"]) == len(stored["taps"]):
                lane[own["taps"]] = old_lane[stored["taps"]]
            else:
                lacking.append(lane)
            going_on.update(names)
        if lacking:
            _refill_taps(group, lacking, own["taps"], steps, tick)
    return going_on


def _first_release(legend: dict[str, Any], own: dict[str, Any], group: Group) -> dict[str, Any]:
    """Its legend lists no flows. The states lie between the scores and the first key."""
    loops = sum(name in group.network.config.loop for name in group.network.blocks)
    keys = [row for block in legend["blocks"] for row in block["keys"].values()]
    return own | {"states": list(range(1 + len(SCORES) * loops, min(keys, default=0))), "taps": []}


def _refill_taps(group: Group, lanes: list[Any], taps: list[int], steps: int, tick: int) -> None:
    """What was last fed to the plants, found by going through the last step with outputs held."""
    memory = group.memory.copy()
    group.run(group.new_trace(1), max(tick - 1, 0), steps - 1, 1, range(group.tiles), running=False)
    found = [lane[taps] for lane in lanes]
    group.memory[:] = memory
    for lane, values in zip(lanes, found, strict=True):
        lane[taps] = values
