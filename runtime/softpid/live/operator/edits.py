"""What differs between two versions of a config."""

from softpid.blocks.keys import Setting
from softpid.blocks.tables import leaves

FOLLOWERS = ("manual", "local_setpoint", "pid.bias")
"""Keys that take their value from the run when they are left out."""
Edits = dict[str, tuple[Setting, Setting]]
"""By dotted key, the value before and after; None where it is left out."""


def differences(old: object, new: object) -> Edits:
    """Between two tables, as models or as dicts."""
    if old == new:
        return {}
    before, after = dict(leaves(old)), dict(leaves(new))
    pairs = ((key, before.get(key), after.get(key)) for key in before | after)
    return {key: (was, now) for key, was, now in pairs if was != now}


def is_label(key: str) -> bool:
    return key.rpartition(".")[2] in ("description", "unit")
