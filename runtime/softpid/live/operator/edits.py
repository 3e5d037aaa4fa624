"""What differs between two versions of a config."""

from typing import Any

from softpid.blocks.block import leaves

LABELS = ("description", "unit")
FOLLOWERS = ("manual", "local_setpoint", "pid.bias")
"""Keys that take their value from the run when they are left out."""


def differences(old: Any, new: Any) -> dict[str, tuple[Any, Any]]:
    """Each dotted key below two tables whose value differs; None where it is left out."""
    if old == new:
        return {}
    before, after = dict(leaves(old)), dict(leaves(new))
    pairs = ((key, before.get(key), after.get(key)) for key in before | after)
    return {key: (was, now) for key, was, now in pairs if was != now}


def is_label(key: str) -> bool:
    return key.rpartition(".")[2] in LABELS


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
