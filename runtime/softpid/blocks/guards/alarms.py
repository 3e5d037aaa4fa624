"""One alarm, and the table that sets a block's alarms."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from softpid.blocks.block import Wiring
from softpid.blocks.keys import LARGEST, Duration, Number, Period, Word
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import RUNNING, Keep, Term, select, term
from softpid_plants.declare import Table

LIMITS = ("low_low", "low", "high", "high_high")
ALARMS = (*LIMITS, "deviation", "no_response", "bad_pv", "trip", "frozen", "output")
"""In the order of their bits in the signals `alarms` and `unacknowledged`."""

Cause = Word[
    Literal["low_low", "low", "high", "high_high", "deviation", "no_response", "frozen", "bad_pv"]
]


class Parameters(Record):
    deadband: float = 0.0
    delay: float = 0.0


class State(Record):
    active: float = 0.0
    unacknowledged: float = 0.0
    waited: float = 0.0


class Inputs(Record):
    excess: float = 0.0  # how far past the limit
    unknown: float = 0.0  # nothing is known, so the alarm stays as it is
    acknowledge: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    active: float = 0.0
    unacknowledged: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.acknowledge:
        state.unacknowledged = 0.0
    if u.unknown:
        pass
    elif u.excess > 0:
        if not state.active and state.waited >= p.delay - 1e-6 * u.dt:
            state.active = state.unacknowledged = 1.0
        state.waited += u.dt
    else:
        state.waited = 0.0
        if u.excess <= -p.deadband:
            state.active = 0.0
    out.active, out.unacknowledged = state.active, state.unacknowledged


ALARM = Unit("alarms", step)
LASTING_FAULT = Unit("trip.fault", step, keep=Keep.NEVER)


class Alarms(Table):
    """Limits in sensor units. The bad-PV alarm is always on."""

    low_low: Number | None = Field(None, description="alarm below this")
    low: Number | None = Field(None, description="alarm below this")
    high: Number | None = Field(None, description="alarm above this")
    high_high: Number | None = Field(None, description="alarm above this")
    deviation: Number | None = Field(None, gt=0, description="alarm this far from the setpoint")
    no_response: Period | None = Field(
        None,
        description="alarm after this long at full output without the PV coming nearer, "
        "or at no output with the PV moving away",
    )
    response: Number | None = Field(
        None, gt=0, description="how much nearer counts; by default 1% of the sensor's range"
    )
    rise: float | None = Field(
        None,
        gt=0,
        le=LARGEST,
        description="how far the PV may move away in that time; by default response",
    )
    frozen: Period | None = Field(
        None,
        description="alarm if the reading stands still for this long, though the output has moved",
    )
    frozen_move: float = Field(5.0, gt=0, le=100, description="how far the output must move, in %")
    bad_pv_delay: Duration = Field(
        0.0, description="how long a fault must last before bad_pv latches a trip"
    )
    deadband: Number = Field(0.0, ge=0, description="how far back inside a limit clears its alarm")
    delay: Duration = Field(0.0, description="how long a limit must be passed first")
    trip: list[Cause] = Field([], description="the alarms that trip")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.limits != sorted(self.limits):
            raise ValueError("the limits must rise from low_low through low and high to high_high")
        if self.deviation is not None and self.deadband >= self.deviation:
            raise ValueError("deadband must be smaller than deviation, or that alarm never clears")
        for cause in self.trip:
            if cause != "bad_pv" and getattr(self, cause) is None:
                raise ValueError(f"trip names {cause}, which has no limit; add {cause} = ...")
        return self

    def check_within(self, low: float, high: float) -> None:
        """Raise ValueError for a limit that a sensor of this range can never pass."""
        for key in LIMITS:
            margin = -0.0125 if key.startswith("low") else 0.03
            limit, edge = getattr(self, key), (low if margin < 0 else high)
            if limit is not None and (limit - edge) / (high - low) / margin >= 1:
                raise ValueError(
                    f"alarms.{key} {limit:g} is beyond the sensor's range [{low:g}, {high:g}], "
                    "so it could never sound; change one of them"
                )

    @property
    def limits(self) -> list[float]:
        return [value for name in LIMITS if (value := getattr(self, name)) is not None]

    @property
    def configured(self) -> list[str]:
        names = (*LIMITS, "deviation", "no_response", "frozen")
        return [name for name in names if getattr(self, name) is not None]


def alarm_changes(before: int, after: int, *, is_unseen: bool) -> Iterator[tuple[str, str]]:
    """Each alarm and what became of it, between two values of `alarms` or of `unacknowledged`."""
    words = ("acknowledged", None) if is_unseen else ("cleared", "raised")
    for bit, alarm in enumerate(ALARMS):
        if (before ^ after) >> bit & 1 and (change := words[after >> bit & 1]):
            yield alarm, change


def button(wiring: Wiring, key: str) -> Term:
    """1 on the tick after an event or a command sets the key."""
    if not wiring.changes(key):
        return term(0.0)
    cell = wiring.register(key, term(0.0), Keep.NEVER)
    cell.next = select(RUNNING, 0.0, cell)
    return cell
