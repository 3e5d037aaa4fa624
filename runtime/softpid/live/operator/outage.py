"""What waits when the devices have been without this run: suspended, cut off or standing by."""

from collections.abc import Collection, Mapping
from functools import partial

from softpid.config.retention import History
from softpid.errors import log, show_duration
from softpid.live.operator.commands import Commands


def recover(
    commands: Commands, seconds: float, unknown: Collection[str] = (), among: set[str] | None = None
) -> list[str]:
    """Do what a restart would, to all blocks or to those `among`, and return those it changes.

    The `unknown` controllers were tripped or changed in another run, and are switched off.
    """
    runtime, frame = commands.runtime, commands.runtime.latest()
    config = runtime.config
    is_long = seconds >= (config.history.max_age or History.model_validate({}).max_age)
    changed = []
    for name in sorted(runtime.machine.with_devices() if among is None else {*among, *unknown}):
        block = config.blocks[name]
        waits: dict[str, float | str] = {}
        if name in unknown:
            waits, why = {"mode": "off"}, "another run had it tripped, or set otherwise"
        elif is_long and frame:
            waits = block.awaiting(partial(commands.value, name), partial(frame.port, name))
            lasted = f" for {show_duration(seconds)}" if seconds < float("inf") else ""
            why = f"the devices were without this run{lasted}"
        if waits and not block.COMMANDS:
            runtime.post(w for k, v in waits.items() for w in runtime.machine.writes(name, k, v))
        elif waits:
            undo = (
                '{"paused": false}' if "paused" in waits else '{"mode": "auto"} or a manual output'
            )
            log.warning("%s waits, as %s; check it, and send %s", config.path_of(name), why, undo)
            commands.impose(name, waits, "outage")
        if block.AFTER_OUTAGE:
            runtime.post(runtime.machine.writes_after_outage(name))
        if waits or block.AFTER_OUTAGE:
            changed.append(name)
    return changed


def in_auto(commands: Commands) -> dict[str, object]:
    """The controllers that are left to themselves, with their setpoints where those are numbers."""
    runtime, frame = commands.runtime, commands.runtime.latest()

    def setting(name: str, key: str) -> object:
        return commands.value(name, key) if runtime.machine.can_write(name, key) else None

    return {
        name: setting(name, "setpoint")
        for name, block in runtime.config.blocks.items()
        if block.MODES and not (frame and frame.port(name, "tripped"))
        if setting(name, "mode") == "auto" and setting(name, "cascade") != 0
    }


def at_odds(commands: Commands, theirs: Mapping[str, object]) -> list[str]:
    """The controllers that are on here, and that another run did not have in auto as they are."""
    ours, blocks = in_auto(commands), commands.runtime.config.blocks
    on = (k for k, block in blocks.items() if block.MODES and commands.value(k, "mode") != "off")
    return [name for name in on if name not in theirs or (name, theirs[name]) not in ours.items()]
