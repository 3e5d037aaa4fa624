"""What waits when the devices have been without this run: suspended, cut off or standing by."""

import logging
from collections.abc import Collection
from functools import partial

from softpid.blocks.keys import show_duration
from softpid.config.retention import History
from softpid.live.operator.commands import Commands

log = logging.getLogger(__name__)


def recover(commands: Commands, seconds: float, unknown: Collection[str] = ()) -> list[str]:
    """Do what a restart would, and return the blocks that it changes.

    The `unknown` controllers were tripped or changed in another run, and are switched off.
    """
    runtime, frame = commands.runtime, commands.runtime.latest()
    config = runtime.config
    is_long = seconds >= (config.history.max_age or History.model_validate({}).max_age)
    changed = []
    for name in sorted(runtime.machine.with_devices()):
        block = config.blocks[name]
        waits: dict[str, float | str] = {}
        if name in unknown and block.MODES:
            waits, why = {"mode": "off"}, "the run before had tripped or changed it"
        elif is_long and frame:
            waits = block.awaiting(partial(commands.value, name), partial(frame.port, name))
            lasted = f" for {show_duration(seconds)}" if seconds < float("inf") else ""
            why = f"the devices were without this run{lasted}"
        if waits:
            log.warning("%s waits for the operator, as %s", config.path_of(name), why)
            commands.impose(name, waits, "outage")
        if block.AFTER_OUTAGE:
            runtime.post(runtime.machine.writes_after_outage(name))
        if waits or block.AFTER_OUTAGE:
            changed.append(name)
    return changed


def departures(commands: Commands) -> list[str]:
    """The controllers that are tripped, or whose mode or setpoint is not the file's."""
    runtime, frame = commands.runtime, commands.runtime.latest()

    def is_changed(name: str, key: str) -> bool:
        in_file = getattr(runtime.config.blocks[name], key, None)
        return runtime.machine.can_write(name, key) and commands.value(name, key) != in_file

    return [
        name
        for name, block in runtime.config.blocks.items()
        if block.MODES and frame
        if frame.port(name, "tripped")
        or any(is_changed(name, key) for key in ("mode", "setpoint", "cascade"))
    ]
