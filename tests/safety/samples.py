"""A table for every kind of block, taken from the examples, so that none can be left out."""

import copy
from functools import cache

import softpid
from softpid.blocks.catalog import BLOCKS
from softpid.blocks.keys import SignalName
from softpid.blocks.tables import leaves
from softpid.config import paths
from support import CONFIGS

SECTIONS = {"loop": "loop", "sensor": "sensor", "valve": "valve"} | dict.fromkeys(BLOCKS, "block")
_OWN = {
    "loop": {"pv": "x.x", "setpoint": "x.x", "safe_output": 12, "pid": {"kc": 2.5, "ti": 40}},
    "sensor": {"input": "x.x", "range": [-20, 180]},
    "valve": {"input": "x.x", "range": [0, 255], "lag": 7, "stroke_time": 30},
    "on_off": {"type": "on_off", "pv": "x.x", "setpoint": "x.x", "hysteresis": 2, "min_off": 25},
    "sum": {"type": "sum", "inputs": ["x.x", "x.x"], "weights": [0.7, 1.5], "offset": 3},
    "gain": {"type": "gain", "input": "x.x", "gain": 2.55},
    "lookup": {"type": "lookup", "input": "x.x", "x": [0, 30, 100], "y": [4, 60, 90]},
    "formula": {"type": "formula", "inputs": {"a": "x.x", "b": "x.x"}, "formula": "min(a, 3 * b)"},
    "timer": {"type": "timer", "kind": "off_delay", "input": "x.x", "time": 20},
    "switch": {"type": "switch", "input": "x.x", "min_on": 20, "min_off": 10, "run_on": 15},
    "sequence": {
        "type": "sequence",
        "inputs": {"a": "x.x"},
        "outputs": {"out": 3},
        "step": [{"name": "s", "set": {"out": 60}, "until": "a > 1e9"}],
    },
    "latch": {"type": "latch", "set": "x.x"},
    "alarm": {"type": "alarm", "input": "x.x", "alarms": {"high": 90, "trip": ["high"]}},
}


@cache
def _examples():
    found = {}
    for file in sorted(CONFIGS.glob("*.toml")):
        for block in softpid.load(file).block.values():
            table = paths.plain(block)
            for key, _ in block.wires():
                put(table, key, "x.x")
            found.setdefault(type(block), table)
    return found


def sample(kind):
    """A table whose wires are all "x.x"."""
    if kind in _OWN:
        return copy.deepcopy(_OWN[kind])
    assert BLOCKS[kind] in _examples(), f"add an example with a {kind} block to configs/"
    return copy.deepcopy(_examples()[BLOCKS[kind]]) | {"type": kind}


def wire_keys(table):
    return [key for key, value in leaves(table) if value == "x.x"]


def put(table, key, value):
    *above, last = key.split(".")
    for part in above:
        table = table[int(part) if isinstance(table, list) else part]
    table[int(last) if isinstance(table, list) else last] = value


def wired(kind, wires):
    """The sample, with each key of `wires` wired as it says."""
    table = sample(kind)
    for key, wire in wires.items():
        put(table, key, SignalName(wire))
    return table
