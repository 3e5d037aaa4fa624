"""The numbers that probes send in place of a reading when they have failed."""

import math

from softpid.blocks.spans import Span
from softpid.config.model import Config

USUAL = (
    *(85.0, 185.0),  # a DS18B20 that was reset and has not measured since, in °C and °F
    *(-127.0, -196.6),  # Arduino's DallasTemperature: no probe
    *(-254.0, -253.0, -252.0, -425.2, -423.4, -421.6),  # the same: an open or shorted thermocouple
    -327.68,  # Zigbee's invalid temperature
    *(999.0, -999.0),  # Shelly's first generation; many home-made firmwares
)
_IN_REGISTERS = (0x7FFF, -0x8000, 0x8000, 0xFFFF, 0x7FFF_FFFF, -0x8000_0000, 0xFFFF_FFFF)
_ROUNDING = 0.001  # -425.2 is -425.199982 in single precision
_NEAR = 5.0
_WHOLE = frozenset((code + side) // 1 for code in USUAL for side in (-_ROUNDING, _ROUNDING))


class FaultCodes:
    """Tells one input's fault codes from its readings."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._last = math.nan

    def is_fault(self, config: Config, sent: float) -> bool:
        """Give it each number that the device sends, before `raw` and `range`."""
        keys = config.input[self.name]
        if sent in keys.sentinels:
            return True
        if not keys.modbus and sent // 1 not in _WHOLE:  # as nearly all are
            self._last = sent
            return False
        is_usual = keys.default_sentinels and any(abs(sent - code) < _ROUNDING for code in USUAL)
        if keys.modbus and keys.default_sentinels and round(sent / keys.scale_, 0) in _IN_REGISTERS:
            is_usual = True
        # A kiln whose range starts at 200 passes 85 and 185 on its way there.
        is_reached = sent > 0 and abs(sent - self._last) <= _NEAR
        if is_usual and not is_reached:
            span = Span.beyond(*keys.raw) if keys.raw else config.plausible.get(self.name)
            if span and not span.low <= sent <= span.high:
                return True
        self._last = sent
        return False
