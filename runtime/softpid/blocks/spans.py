"""The values that a block expects of what it reads, and of its setpoint."""

from collections.abc import Iterable
from typing import NamedTuple


class Span(NamedTuple):
    low: float
    high: float
    is_guess: bool = False

    @classmethod
    def around(cls, values: Iterable[object]) -> "Span":
        """A generous guess from a setpoint and limits, for a block that has no range."""
        numbers = [0.0, *(value for value in values if isinstance(value, float))]
        return cls(1.5 * min(numbers) - 20, max(1.5 * max(numbers), 100), is_guess=True)

    @classmethod
    def beyond(cls, first: float, last: float) -> "Span":
        """For the two ends of a calibration, which true values may well pass."""
        low, high = sorted((first, last))
        return cls(2 * low - high, 2 * high - low)

    def before(self, gain: float, offset: float) -> "Span":
        """The span of x, if this is that of gain · x + offset."""
        low, high = sorted((end - offset) / gain for end in (self.low, self.high))
        return Span(low, high, self.is_guess)


class Dial(NamedTuple):
    """What a controller offers to somebody who sets it from afar."""

    ends: tuple[float, float]  # of the setpoints that make sense
    is_local: bool  # the setpoint is a number, not a signal
    raises_pv: bool  # with more output, as a heater does
