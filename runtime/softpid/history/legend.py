"""The scan's memory with a legend, which names its numbers for releases that lay them out anew."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from softpid.engine.group import Group
from softpid.engine.llvm import emit, event_table, native
from softpid.engine.machine import Machine
from softpid.graph.arrays import Array
from softpid.history import schema

Legend = list[dict[str, Any]]
"""For each group: a digest of its code, its size as [tile, row, lane], its blocks and its flows.
For each block: its name in each lane, and the rows of its keys, its cells and its events' status.
The flows are the rows of continuous states and of taps, and the sizes of the rings that end the
memory, with the position of the block that owns each state and ring."""


def legend_of(machine: Machine) -> Legend:
    return [
        {
            "shape": _shape(group),
            "size": list(group.memory.shape),
            "blocks": _blocks(group),
            "flows": _flows(group),
        }
        for group in machine.groups
    ]


def _shape(group: Group) -> str:
    text = native.identity(*group.source)
    layout = np.delete(group.layout, emit.TILES).tolist()
    return hashlib.sha256(f"{text}{layout}".encode()).hexdigest()[:32]


def _flows(group: Group) -> dict[str, list[int]]:
    program, names = group.program, list(group.network.blocks)
    owners = [*(state.owner for state in group.states), *(ring.owner for ring in program.rings)]
    return {
        "states": [program.rows[state] for state in group.states],
        "taps": [program.rows[tap] for tap in program.taps],
        "rings": [ring.rows for ring in program.rings],
        "owners": [names.index(owner) for owner in owners],
    }


def _blocks(group: Group) -> list[dict[str, Any]]:
    network = group.network
    blocks: dict[str, dict[str, Any]] = {
        twin: {"names": list(names), "keys": {}, "words": {}, "cells": {}, "events": {}}
        for twin, *names in zip(network.blocks, *(s.blocks for s in network.systems), strict=True)
    }
    for (twin, key), handle in network.handles.items():
        blocks[twin]["keys"][key] = group.program.rows[handle.cell]
        if handle.words:
            blocks[twin]["words"][key] = list(handle.words)
    for cell in group.named_cells():
        blocks[cell.owner]["cells"][cell.name] = group.program.rows[cell]
    for i, change in enumerate(network.systems[0].changes):
        status = group.event_row + i * event_table.SIZE + event_table.STATUS
        blocks[change.block]["events"].setdefault(change.key, []).append(status)
    return list(blocks.values())


class View(NamedTuple):
    """One block's part of a memory."""

    legend: dict[str, Any]
    lane: Array  # every row of the block's lane, to read or write

    def cell(self, name: str) -> float:
        """NaN if the block has no such cell."""
        row = self.legend["cells"].get(name)
        return math.nan if row is None else float(self.lane[row])

    def set_cells(self, values: Mapping[str, float]) -> None:
        """Those that the block has."""
        for name in values.keys() & self.legend["cells"].keys():
            self.lane[self.legend["cells"][name]] = values[name]

    def setting(self, key: str) -> float | str | None:
        return self.decoded(key, float(self.lane[self.legend["keys"][key]]))

    def decoded(self, key: str, number: float) -> float | str | None:
        words = self.legend["words"].get(key)
        return words[int(number)] if words else number if math.isfinite(number) else None

    def is_ramping(self, key: str) -> bool:
        return event_table.RAMPING in self.lane[self.legend["events"].get(key, [])]


class Memory:
    def __init__(self, legend: Legend, groups: Sequence[Array]) -> None:
        self.legend, self.groups = legend, groups

    @classmethod
    def unpacked(cls, legend: Legend, blob: bytes) -> "Memory":
        return cls.split(legend, schema.unpack(blob))

    @classmethod
    def split(cls, legend: Legend, numbers: Array) -> "Memory":
        parts = np.split(numbers, np.cumsum([math.prod(group["size"]) for group in legend])[:-1])
        return cls(legend, [p.reshape(g["size"]) for p, g in zip(parts, legend, strict=True)])

    def views(self) -> Iterator[tuple[str, View]]:
        """A block that several systems read comes once for each."""
        for group, memory in zip(self.legend, self.groups, strict=True):
            width = memory.shape[2]
            for block in group["blocks"]:
                for lane, name in enumerate(block["names"]):
                    yield name, View(block, memory[lane // width, :, lane % width])

    @cached_property
    def blocks(self) -> dict[str, View]:
        return dict(self.views())

    @cached_property
    def systems(self) -> dict[tuple[str, ...], tuple[dict[str, Any], Array]]:
        """By the names of the blocks in a lane: its group's legend, and its rows."""
        return {
            names: (group, memory[lane // memory.shape[2], :, lane % memory.shape[2]])
            for group, memory in zip(self.legend, self.groups, strict=True)
            for lane, names in enumerate(zip(*(b["names"] for b in group["blocks"]), strict=True))
        }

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
