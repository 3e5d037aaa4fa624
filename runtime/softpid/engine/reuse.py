"""Keep the last few machines, so that a run with other numbers need not build one anew.

An optimiser changes a gain and runs again. That leaves the graph and the state of rest as they
were, and building those takes many times as long as a short run.
"""

from collections import deque
from collections.abc import Collection, Hashable
from threading import Lock
from typing import NamedTuple

from softpid.blocks.keys import SignalName
from softpid.blocks.tables import Leaf, leaves
from softpid.config.model import Config
from softpid.engine.collector import uncollected
from softpid.engine.machine import Machine

MOST_KEPT = 4
MOST_BYTES = 2**22

Leaves = list[tuple[str, Leaf]]


class _Kept(NamedTuple):
    key: Hashable
    machine: Machine  # which never runs
    blocks: dict[str, Leaves]
    shapes: dict[str, Hashable]


_kept: deque[_Kept] = deque(maxlen=MOST_KEPT)  # the last to be used comes first
_lock = Lock()


@uncollected()
def machine_for(config: Config, record: list[str], statuses: Collection[SignalName]) -> Machine:
    """As `Machine(config, record=record, statuses=statuses, endless=True)`."""
    if any(block.is_from_script for block in config.blocks.values()):  # its globals may change
        return Machine(config, record=record, statuses=statuses, endless=True)
    kinds = tuple((name, type(block)) for name, block in config.blocks.items())
    run = config.tick, config.tolerance, *leaves(config.event)
    key = kinds, run, tuple(record), tuple(statuses)
    blocks = {name: leaves(block) for name, block in config.blocks.items()}
    with _lock:
        for index, kept in enumerate(_kept):
            if kept.key == key and (machine := _revised(kept, config, blocks)):
                del _kept[index]
                _kept.appendleft(kept)
                return machine
    machine = Machine(config, record=record, statuses=statuses, endless=True)
    if machine.size > MOST_BYTES:
        return machine
    own = machine.revised(config, ())
    assert own
    shapes = {name: block.shape() for name, block in config.blocks.items()}
    with _lock:
        _kept.appendleft(_Kept(key, machine, blocks, shapes))
    return own


def _revised(kept: _Kept, config: Config, blocks: dict[str, Leaves]) -> Machine | None:
    changed = [name for name in blocks if blocks[name] != kept.blocks[name]]
    for name in changed:
        if len(blocks[name]) != len(kept.blocks[name]):
            return None
        for old, new in zip(kept.blocks[name], blocks[name], strict=True):
            if old != new and not (old[0] == new[0] and type(old[1]) is type(new[1]) is float):
                return None
        if config.blocks[name].shape() != kept.shapes[name]:
            return None
    if config.changes != kept.machine.config.changes:
        return None
    return kept.machine.revised(config, changed)
