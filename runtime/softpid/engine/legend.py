"""The scan's memory with a legend, which names its numbers for releases that lay them out anew.

Histories store the legend as JSON, so its keys are part of their format.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from softpid.blocks.keys import Setting
from softpid.engine.group import Group
from softpid.engine.llvm import emit, event_table, native
from softpid.graph.arrays import Array


class BlockLegend(TypedDict):
    names: list[str]  # in each lane
    keys: dict[str, int]  # the row of each
    words: dict[str, list[str]]  # what a key's 0, 1, 2 and so on stand for
    cells: dict[str, int]
    events: dict[str, list[int]]  # for a key, the rows of its events' status


class Flows(TypedDict):
    states: list[int]  # the rows of continuous states
    taps: list[int]
    rings: list[int]  # their sizes; they end the memory
    owners: list[int]  # the position of the block that owns each state and ring


class GroupLegend(TypedDict):
    shape: str  # a digest of its code
    size: list[int]  # [tile, row, lane]
    blocks: list[BlockLegend]
    flows: NotRequired[Flows]  # the first release had none


Legend = list[GroupLegend]


def legend_of(groups: Iterable[Group]) -> Legend:
    return [
        {"shape": _shape(g), "size": [*g.memory.shape], "blocks": _blocks(g), "flows": _flows(g)}
        for g in groups
    ]


def _shape(group: Group) -> str:
    text = native.identity(*group.source)
    layout = np.delete(group.layout, emit.TILES).tolist()
    return hashlib.sha256(f"{text}{layout}".encode()).hexdigest()[:32]


def _flows(group: Group) -> Flows:
    plan, names = group.plan, list(group.network.blocks)
    owners = [*(state.owner for state in group.states), *(ring.owner for ring in plan.rings)]
    return {
        "states": [plan.rows[state] for state in group.states],
        "taps": [plan.rows[tap] for tap in plan.taps],
        "rings": [ring.rows for ring in plan.rings],
        "owners": [names.index(owner) for owner in owners],
    }


def _blocks(group: Group) -> list[BlockLegend]:
    network, rows = group.network, group.plan.rows
    blocks: dict[str, BlockLegend] = {}
    for twin, *names in zip(network.blocks, *(s.blocks for s in network.systems), strict=True):
        cells = {name: rows[cell] for name, cell in group.cells[twin].items()}
        blocks[twin] = {"names": names, "keys": {}, "words": {}, "cells": cells, "events": {}}
    for (twin, key), handle in network.handles.items():
        blocks[twin]["keys"][key] = rows[handle.cell]
        if handle.words:
            blocks[twin]["words"][key] = list(handle.words)
    for i, change in enumerate(network.systems[0].changes):
        status = group.event_row + i * event_table.SIZE + event_table.STATUS
        blocks[change.block]["events"].setdefault(change.key, []).append(status)
    return list(blocks.values())


class View(NamedTuple):
    """One block's part of a memory."""

    legend: BlockLegend
    lane: Array  # every row of the block's lane, to read or write

    def cell(self, name: str) -> float:
        """NaN if the block has no such cell."""
        row = self.legend["cells"].get(name)
        return math.nan if row is None else float(self.lane[row])

    def set_cells(self, values: Mapping[str, float]) -> None:
        """Those that the block has."""
        for name in values.keys() & self.legend["cells"].keys():
            self.lane[self.legend["cells"][name]] = values[name]

    def setting(self, key: str) -> Setting:
        """None too if the block has no such key."""
        row = self.legend["keys"].get(key)
        return None if row is None else self.decoded(key, float(self.lane[row]))

    def decoded(self, key: str, number: float) -> Setting:
        words = self.legend["words"].get(key)
        return words[int(number)] if words else number if math.isfinite(number) else None

    def events(self, key: str) -> list[Array]:
        """A key's entries of the event table, in the order that they apply."""
        starts = (status - event_table.STATUS for status in self.legend["events"].get(key, []))
        return [self.lane[start : start + event_table.SIZE] for start in starts]

    def is_ramping(self, key: str) -> bool:
        return any(entry[event_table.STATUS] == event_table.RAMPING for entry in self.events(key))


class Memory:
    def __init__(self, legend: Legend, arrays: Sequence[Array]) -> None:
        self.legend, self.arrays = legend, arrays

    @classmethod
    def split(cls, legend: Legend, numbers: Array) -> "Memory":
        parts = np.split(numbers, np.cumsum([math.prod(group["size"]) for group in legend])[:-1])
        return cls(legend, [p.reshape(g["size"]) for p, g in zip(parts, legend, strict=True)])

    @cached_property
    def systems(self) -> dict[tuple[str, ...], tuple[GroupLegend, Array]]:
        """By the names of the blocks in a lane: its group's legend, and its rows."""
        return {
            names: (group, array[lane // array.shape[2], :, lane % array.shape[2]])
            for group, array in zip(self.legend, self.arrays, strict=True)
            for lane, names in enumerate(zip(*(b["names"] for b in group["blocks"]), strict=True))
        }

    def views(self) -> Iterator[tuple[str, View]]:
        """A block that several systems read comes once for each."""
        for names, (group, lane) in self.systems.items():
            for name, block in zip(names, group["blocks"], strict=True):
                yield name, View(block, lane)

    @cached_property
    def blocks(self) -> dict[str, View]:
        return dict(self.views())

    def key_at(self, group: int, index: int) -> tuple[str, str] | None:
        """The block and key that a store at this place sets, if it sets one."""
        _, rows, width = self.legend[group]["size"]
        tile, row, place = index // (rows * width), index // width % rows, index % width
        names, key = self._keys[group].get(row, ((), ""))
        return (names[tile * width + place], key) if names else None

    @cached_property
    def _keys(self) -> list[dict[int, tuple[Sequence[str], str]]]:
        return [
            {row: (b["names"], key) for b in group["blocks"] for key, row in b["keys"].items()}
            for group in self.legend
        ]
