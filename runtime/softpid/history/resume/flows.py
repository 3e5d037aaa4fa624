"""Carry the continuous part of a stored memory over: plants, lags and dead times."""

from collections.abc import Callable, Collection

import numpy as np

from softpid.engine.group import RUNAWAY
from softpid.engine.legend import Flows, GroupLegend, Memory
from softpid.engine.machine import Machine
from softpid.engine.scores import SCORES
from softpid.graph.arrays import Array
from softpid.live.operator.edits import is_label


def survives(machine: Machine, name: str, edited: Collection[str]) -> bool:
    """Whether a block's edits leave what the numbers of plants and dead times stand for."""
    # A recycle's past is sampled at a rate that follows from the state of rest.
    return name in machine.config.input or all(
        is_label(key)
        or key.startswith("alarms.")
        or (machine.can_write(name, key) and not machine.has_recycle(name))
        for key in edited
    )


def carry(machine: Machine, old: Memory, may_go_on: Callable[[str], bool]) -> set[str]:
    """Returns the blocks of the systems that go on. The others stay at rest."""
    going_on: set[str] = set()
    lacking = []
    for names, (legend, lane) in machine.named.systems.items():
        if names not in old.systems or not all(map(may_go_on, names)):
            continue
        (old_legend, old_lane), own = old.systems[names], legend["flows"]
        loops = sum(name in machine.config.loop for name in names)
        stored = old_legend.get("flows") or _first_release(old_legend, own, loops)
        has_run_away = not (np.abs(old_lane[stored["states"]]) < RUNAWAY**2).all()
        if has_run_away or _layout(own) != _layout(stored):
            continue
        lane[own["states"]] = old_lane[stored["states"]]
        if rows := sum(own["rings"]):
            lane[-rows:] = old_lane[-rows:]
        if len(own["taps"]) == len(stored["taps"]):
            lane[own["taps"]] = old_lane[stored["taps"]]
        else:
            lacking.append((lane, own["taps"]))
        going_on.update(names)
    if lacking:
        _refill_taps(machine, lacking)
    return going_on


def _layout(flows: Flows) -> object:
    return flows["owners"], flows["rings"], len(flows["states"])


def _first_release(legend: GroupLegend, own: Flows, loops: int) -> Flows:
    """Its legend lists no flows. The states lie between the scores and the first key."""
    keys = [row for block in legend["blocks"] for row in block["keys"].values()]
    states = list(range(1 + len(SCORES) * loops, min(keys, default=0)))
    return {"states": states, "taps": [], "rings": own["rings"], "owners": own["owners"]}


def _refill_taps(machine: Machine, lacking: list[tuple[Array, list[int]]]) -> None:
    """What was last fed to the plants, found by going through the last step with outputs held."""
    before, tick = machine.copy(), machine.next_tick
    machine.next_tick, machine.steps = max(tick - 1, 0), machine.steps - 1
    machine.coast(1)
    found = [lane[taps] for lane, taps in lacking]
    machine.restore(before)
    machine.next_tick = tick
    for (lane, taps), values in zip(lacking, found, strict=True):
        lane[taps] = values
