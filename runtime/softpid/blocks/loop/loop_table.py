"""The keys of a loop, and what makes them unworkable."""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from softpid.blocks import cascade
from softpid.blocks.block import Blocks
from softpid.blocks.field.sensor import Sensor
from softpid.blocks.field.valve import Valve
from softpid.blocks.guards.protection import Protected
from softpid.blocks.keys import Number, Percent, Period, SignalName, Source, Wire, Word
from softpid.blocks.library.glue import Sum
from softpid.blocks.loop.compensation import Schedule, Smith
from softpid.blocks.loop.pid_table import Tuning
from softpid.blocks.loop.relay_table import Relay
from softpid.blocks.loop.timing import Link

BOUNDLESS = 1e9
DEVIATION_HINT = "set deviation = true to simulate in deviation variables"


class LoopTable(Protected):
    pv: Source = Field(description="what the sensor measures")
    setpoint: Source | None = Field(
        None, description="in sensor units; another loop's `out` makes a cascade"
    )
    mode: Word[Literal["auto", "manual", "off"]] = Field(
        "auto", description="off gives safe_output"
    )
    manual: Percent | None = Field(
        None, description="the output in manual; in other modes it follows the output"
    )
    safe_output: Percent = Field(0.0, description="the output when off, tripped or without a PV")
    on_bad_pv: Word[Literal["safe", "hold"]] = Field(
        "safe", description="in auto, on a stale or bad PV: go to safe_output, or hold the output"
    )
    every: Period | None = Field(None, description="the loop's period, a multiple of the tick")
    update: Word[Literal["periodic", "reading"]] = Field(
        "periodic", description="reading: act on each new reading, with the time since the last"
    )
    deviation: bool = Field(
        False, description="simulate in deviation variables: neither PV nor output has limits"
    )
    sensor: Sensor = Field(default_factory=Sensor, description="the transmitter")
    valve: Valve = Field(default_factory=Valve, description="the final element")
    pid: Tuning = Field(default_factory=Tuning, description="the controller")
    cascade: bool = Field(
        True, description="where setpoint is a signal: false takes local_setpoint instead"
    )
    local_setpoint: Number | None = Field(
        None, description="the setpoint out of cascade; in cascade it follows the setpoint"
    )
    feedforward: Source | None = Field(None, description="added to the output, in %")
    reset: Wire | None = Field(
        None, description="external reset feedback, in %; by default a selector's result"
    )
    track: Source | None = Field(None, description="while not 0, in auto, output track_value")
    track_value: Source | None = Field(None, description="the output to track, in %")
    schedule: Schedule | None = Field(None, description="gain scheduling")
    smith: Smith | None = Field(None, description="a Smith predictor")
    link: Link | None = Field(None, description="simulated jitter, delay and lost samples")
    relay: Relay = Field(default_factory=Relay, description="the relay test of autotuning")

    @field_validator("setpoint", mode="before")
    @classmethod
    def _one_setpoint(cls, value: object) -> object:
        if isinstance(value, list) and len(value) > 1:
            raise ValueError(_two_primaries(value[:5]))
        return value

    @model_validator(mode="after")
    def _can_control(self) -> Self:
        if self.mode == "auto" and self.setpoint is None:
            raise ValueError("a loop in auto needs a setpoint")
        if self.mode == "auto" and not self.pid.has_gain:
            raise ValueError('a loop in auto needs a gain, as in pid = { kc = 2, ti = "30 s" }')
        if self.deviation and "limits" not in self.pid.model_fields_set:
            vars(self)["pid"] = self.pid.model_copy(update={"limits": (-BOUNDLESS, BOUNDLESS)})
        if not self.deviation:
            self._check_ranges()
        if (self.track is None) != (self.track_value is None):
            raise ValueError("track and track_value go together; give both or neither")
        if self.schedule and self.pid.kc is None:
            raise ValueError("a schedule needs pid.kc, and stands in for kc, ti and td")
        if self.every and self.update == "reading":
            raise ValueError('update = "reading" has no period; leave out every')
        if not self.is_remote and (self.local_setpoint is not None or not self.cascade):
            raise ValueError("cascade and local_setpoint apply where setpoint is a signal")
        return self

    def _check_ranges(self) -> None:
        low, high = self.sensor.range
        for key in ("setpoint", "local_setpoint"):
            if isinstance(value := getattr(self, key), float) and not low <= value <= high:
                raise ValueError(
                    f"{key} {value:g} is outside the sensor's range [{low:g}, {high:g}], "
                    "so the loop could never see it reached; change one of them"
                    + (f", or {DEVIATION_HINT}" if value < 0 == low else "")
                )
        allowed = self.pid.setpoint_limits
        if allowed and (allowed[0] > high or allowed[1] < low):
            raise ValueError(
                f"pid.setpoint_limits allow no setpoint within the sensor's range "
                f"[{low:g}, {high:g}]; they are in sensor units"
            )
        self.alarms.check_within(low, high)
        if self.pid.limits[0] < 0 or self.pid.limits[1] > 100:
            raise ValueError("pid.limits are in % open, so they must lie within [0, 100]")
        if self.pid.bias is not None and not 0 <= self.pid.bias <= 100:
            raise ValueError("pid.bias is in % open, so it must lie within [0, 100]")

    @property
    def is_remote(self) -> bool:
        return isinstance(self.setpoint, SignalName)

    @property
    def has_own_output(self) -> bool:
        """Whether the file says what the output starts at."""
        by_hand = self.mode == "manual" and self.manual is not None
        return by_hand or self.mode == "off" or self.pid.bias is not None

    @property
    def rests_on_remote(self) -> bool:
        """Out of cascade with no local setpoint, it starts where the cascade would have left it."""
        return self.cascade or self.local_setpoint is None

    def primary(self, blocks: Blocks) -> str | None:
        """The name of the loop whose output is this loop's setpoint."""
        return next(iter(cascade.drivers(self.setpoint, blocks)), None)

    def devices(self, blocks: Blocks) -> list[str]:
        """The inputs that the PV comes from."""
        return cascade.devices(self.pv, blocks)

    def check(self, name: str, blocks: Blocks) -> None:
        super().check(name, blocks)
        summed = cascade.drivers(self.setpoint, blocks, Sum)
        if len(summed) > 1:
            raise ValueError(_two_primaries(summed))
        if self.link and self.link.delay:
            read = {wire for block in blocks.values() for _, wire in block.wires()}
            if f"{name}.valve" not in read:
                raise ValueError(
                    f"link.delay holds back {name}.valve, which nothing reads; use sensor.dead_time"
                )
        if self.update == "reading" and not self.devices(blocks):
            raise ValueError('update = "reading" needs a pv that comes from an [input]')


def _two_primaries(names: Sequence[object]) -> str:
    return (
        f"{' and '.join(map(str, names))} would both be primaries of this loop, and fight; "
        'join them with a selector, a [block] of type "min" or "max"'
    )
