"""What softpid tells its user: its errors, its log, and the phrases that they share."""

import logging
from collections.abc import Iterable
from difflib import get_close_matches

log = logging.getLogger("softpid")


class InputError(ValueError):
    """A file, option or command that cannot be used. The message says how to mend it.

    For example:

        try:
            softpid.load("missing.toml")
        except softpid.InputError as error:
            print(error)
    """


class DivergedError(InputError):
    """A simulation ran away. The message says when and where.

    For example:

        plant = {"model": "transfer", "paths": {"u": "1/(s-1)"}, "inputs": {"u": 0}}
        push = {"at": 1, "set": "plant.p.inputs.u", "to": 1}
        try:
            softpid.simulate({"tick": 1, "duration": 99, "plant": {"p": plant}, "event": [push]})
        except softpid.DivergedError as error:
            print(error)
    """


class DeviceError(ConnectionError):
    """A run that depends on a device cannot go on. The message gives the cause."""


def placed(where: str, problem: object) -> str:
    """A message that begins with its file or key, if that is known."""
    return f"{where}: {problem}" if where else str(problem)


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint that names the known word most like `word`, or lists them."""
    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(
        word.lower()[:100], by_lower, n=1, cutoff=0.5 if len(word) < 4 else 0.6
    ):
        return f"did you mean {by_lower[close[0]]!r}?"
    names = list(by_lower.values())
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def show_duration(value: float) -> str:
    for unit, size, least in (("h", 3600, 7200), ("min", 60, 120), ("s", 1, 1), ("ms", 1e-3, 0)):
        if abs(value) >= least and value:
            return f"{value / size:.4g} {unit}"
    return f"{value:g} s"


def listed(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
