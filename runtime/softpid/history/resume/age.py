"""How long an outage lasted. The wall clock alone cannot say: it can be stepped, and a computer
with no clock of its own boots with the last time that it saved."""

import ctypes
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

from softpid.history import schema

_MAX_ERROR = 3  # the place of `maxerror`, in µs, among the longs of Linux's struct timex
_UNSYNCHRONISED = 16_000_000  # where the kernel holds it without a time source


class Boot(NamedTuple):
    """What the system knows of the time, apart from its wall clock."""

    id: str
    uptime: float  # seconds, those asleep included
    is_synchronised: bool  # the wall clock is


def outage(then: float, memory: bytes, now: float, boot: Boot | None) -> float | None:
    """Seconds since a checkpoint with this `time` and `memory`, or None if that cannot be known."""
    note = schema.note_of(memory)
    before = Boot(**json.loads(note)) if note else None
    if before is None or boot is None:
        seconds = now - then
    elif before.id == boot.id:
        seconds = boot.uptime - before.uptime
    elif before.is_synchronised and boot.is_synchronised:
        seconds = now - then
    else:
        return None
    return seconds if seconds >= 0 else None


def note(boot: Boot | None) -> bytes:
    """What a checkpoint carries for `outage`."""
    return schema.to_json(boot._asdict()).encode() if boot else b""


def this_boot() -> Boot | None:
    """None where the system does not say."""
    if sys.platform != "linux":
        return None
    try:
        name = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return Boot(name, time.clock_gettime(time.CLOCK_BOOTTIME), _is_synchronised())
    except OSError:
        return None


def _is_synchronised() -> bool:
    """As `timedatectl` judges it."""
    if b"Seccomp:\t2" in Path("/proc/self/status").read_bytes():
        # A filter of system calls may kill the process for asking the kernel.
        return Path("/run/systemd/timesync/synchronized").exists()
    timex = (ctypes.c_long * 64)()  # all zero, so that nothing is adjusted
    return bool(ctypes.CDLL(None).adjtimex(timex) >= 0 and timex[_MAX_ERROR] < _UNSYNCHRONISED)
