"""A run that waits for its device on every tick, whatever lies between the two.

A tick is first rehearsed, for its outputs. It is run for good with the device's answer, which
so acts from that same tick on, as a loop's output does.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from softpid.config.devices import Output
from softpid.config.model import Config
from softpid.errors import DeviceError, InputError, log, nearest
from softpid.io.faulty_link import FaultyOutputs
from softpid.io.inputs import Intake
from softpid.io.outputs import Level, level_of
from softpid.live.safe import SafeState


def check_lockstep(config: Config, speed: float) -> None:
    if config.modbus:
        raise InputError("--lockstep needs MQTT, as Modbus has no clock; run it in real time")
    if speed != 1:
        log.warning("--speed has no effect in lockstep, which goes as fast as the device")


class Lockstep:
    def __init__(self, safe: SafeState, intakes: Iterable[Intake]) -> None:
        self.runtime, self._safe = safe.runtime, safe
        self._intakes = {intake.name: intake for intake in intakes}
        self._faults = FaultyOutputs(safe, self.runtime.config.output, lambda _, code: code)
        self._offered: tuple[int, list[tuple[str, Level]]] = -1, []

    def offer(self) -> list[tuple[str, Level]]:
        """What reaches the device on the next tick, by output."""
        if self._offered[0] != self.runtime.next_tick:  # chance has one say on each tick
            self._offered = self.runtime.next_tick, self._offer()
        return self._offered[1]

    def _offer(self) -> list[tuple[str, Level]]:
        values = self._safe.values_in(self.runtime.preview()).tolist()
        outputs = zip(self.runtime.config.output.items(), values, strict=True)
        levels = ((name, _as_sent(output, value)) for (name, output), value in outputs)
        return list(self._faults.carry((k, level) for k, level in levels if level is not None))

    def latest(self, arrived: Iterable[tuple[str, Level]]) -> dict[str, Level | None]:
        """Of an offer: each output's last value, or None where it is silent."""
        return dict.fromkeys(self.runtime.config.output) | dict(arrived)

    def advance(self, answer: object) -> None:
        """Run the tick with the device's answer: its inputs by name, or None."""
        if answer is not None and not isinstance(answer, Mapping):
            raise DeviceError(f"its inputs must be given by name, not as {repr(answer)[:60]}")
        for name, value in answer.items() if answer else ():
            if name not in self._intakes:
                hint = nearest(str(name), self._intakes)
                raise DeviceError(f"it answered for {str(name)[:80]!r}, which is no input; {hint}")
            if value is not None:
                _take(self._intakes[name], value)
        for intake in self._intakes.values():
            intake.catch_up()
        self.runtime.tick()


def _as_sent(output: Output, value: float) -> Level | None:
    level = level_of(output, value)
    return level if level is None or output.decimals is None else round(level, output.decimals)


def _take(intake: Intake, value: object) -> None:
    """An answer that is no reading is a fault at once, as no other will come for this tick."""
    keys = intake.keys
    if keys.on and keys.off and isinstance(value, str):
        value = {keys.on.lower(): True, keys.off.lower(): False}.get(value.strip().lower(), value)
    if isinstance(value, bool | np.bool_) or (keys.on and value in (0, 1)):
        intake.take(bool(value))
    elif isinstance(value, Real) and not keys.on and math.isfinite(value):
        intake.take(float(value))
    else:
        intake.fail(f"{repr(value)[:60]} is not a usable value")
