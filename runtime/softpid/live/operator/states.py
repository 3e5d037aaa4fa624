"""A block's signals on one tick, as the JSON object that people and programs are shown."""

import math
from collections.abc import Callable
from functools import cache

from softpid.blocks.guards.alarms import ALARMS
from softpid.blocks.loop.relay_table import Relay
from softpid.blocks.ports import Port
from softpid.live.operator.commands import Commands
from softpid.live.scan.frames import Frame


@cache
def alarm_names(bits: float) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(ALARMS) if int(bits) >> bit & 1)


def number(value: float) -> float | None:
    """Ten digits are more than any instrument has, and keep 0.30000000000000004 off the wire."""
    if -1e10 < value < 1e10 and value == int(value):  # as most are, and formatting is slow
        return value + 0.0
    return float(f"{value:.10g}") + 0.0 if math.isfinite(value) else None


def _spelling(name: str, port: Port) -> Callable[[float], object]:
    if port.words:
        return lambda code: port.words[int(code)]
    if name in ("alarms", "unacknowledged"):
        return lambda bits: list(alarm_names(bits))
    return bool if port.flag else int if name in ("segment", "step") else number


_READINGS = ("pv", "pv_pct", "value")  # stale or made up while quality is not good
_LEFT_OUT = ("pv_true", "fresh", *Relay.PORTS)

_Shown = tuple[str, int, Callable[[float], object]]  # a field, its column and its spelling


class BlockStates:
    def __init__(self, commands: Commands) -> None:
        self.commands = commands
        self._fields_of = cache(self._find_fields)
        self._settings_of = cache(self._find_settings)

    def state(self, name: str, frame: Frame) -> dict[str, object]:
        """A block's state as a JSON object: what is published on `softpid/NAME/BLOCK`."""
        item = frame.row.item
        state: dict[str, object] = {"t": number(frame.time)}
        state |= {key: spell(item(column)) for key, column, spell in self._fields_of(name)}
        if state.get("quality", "good") != "good":
            state |= {key: None for key in _READINGS if key in state}
        if state.get("out_quality", "good") != "good":
            state["out"] = None
        for field, key, is_flag in self._settings_of(name):
            value = self.commands.value(name, key)
            state[field] = bool(value) if is_flag else value or None
        runtime = self.commands.runtime
        if name in runtime.config.loop:
            state["autotune"] = self.commands.autotuning.status(name)
        if name in runtime.config.external and not runtime.is_stepped:
            state["timing"] = runtime.traffic.timing(name)
        return state

    def _find_fields(self, name: str) -> list[_Shown]:
        runtime = self.commands.runtime
        block, fields = runtime.config.blocks[name], []
        for port, declared in {**block.ports, **block.extras}.items():
            if block.IS_PROCESS or not (port in _LEFT_OUT or port.startswith("alarm_")):
                spell = number if block.IS_PROCESS else _spelling(port, declared)
                column = runtime.columns[f"{name}.{port}".rstrip(".")]
                fields.append((port or "value", column, spell))
        return fields

    def _find_settings(self, name: str) -> list[tuple[str, str, bool]]:
        """What an operator can write, and no signal shows: its field, its key, and if a flag."""
        runtime = self.commands.runtime
        block = runtime.config.blocks[name]
        return [
            (field, key, isinstance(getattr(block, field, None), bool))
            for field, key in block.shown().items()
            if runtime.machine.can_write(name, key)
        ]
