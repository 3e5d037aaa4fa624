"""Put into a copy of the memory what was posted after it, so that it need not wait for a scan."""

from collections.abc import Iterable

from softpid.blocks.catalog import BLOCKS
from softpid.engine.legend import Memory
from softpid.engine.memory import Write

# A stored memory has no config to ask. A trip whose cause stands latches again on the next scan.
_CLEARS = {key: end for kind in BLOCKS.values() for key, end in kind.CLEARS.items()}


def apply(memory: Memory, writes: Iterable[Write]) -> bool:
    """Returns whether a button was pressed.

    What a press does is stored, and never the press, which could meet a later trip.
    """
    presses = set()
    for group, index, value in writes:
        block, key = memory.key_at(group, index) or ("", "")
        if key in _CLEARS:
            if value:
                presses.add((block, key))
        elif key != "halt":
            memory.arrays[group].flat[index] = value
    for block, key in presses:
        for view in (view for name, view in memory.views() if name == block):
            view.set_cells({c: 0.0 for c in view.legend["cells"] if c.endswith(_CLEARS[key])})
    return bool(presses)
