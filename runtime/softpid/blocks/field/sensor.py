"""A transmitter: mA = 4 + 16·(value - low)/(high - low), within the limits of NAMUR NE 43."""

import math
from typing import ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from softpid.blocks.block import Block, Blocks, Settings, Standstill, Wiring
from softpid.blocks.keys import Duration, Number, Range, SignalName, Source, Word
from softpid.blocks.ports import BAD, GOOD, QUALITY, STALE, Port, Role, Scale, Signal, worst
from softpid.blocks.spans import Span
from softpid.blocks.tables import lookup
from softpid.graph import terms
from softpid.graph.kernel import Record, Unit, clamp, finite
from softpid.graph.noise import normal
from softpid.graph.terms import CLOCK, Cell, Keep, Term, Value, delayed, lagged, sampled, select
from softpid_plants.declare import Table

FAULTS = ("none", "open_wire", "short_circuit", "frozen")
OPEN_WIRE, SHORT_CIRCUIT, FROZEN = 1.0, 2.0, 3.0
LOWEST_MA, HIGHEST_MA = 3.8, 20.5
FAULT_LOW_MA, FAULT_HIGH_MA = 3.6, 21.0


class Parameters(Record):
    low: float = 0.0
    span: float = 100.0
    lowest: float = 0.0  # LOWEST_MA and HIGHEST_MA, in sensor units
    highest: float = 0.0
    is_current: float = 0.0
    boundless: float = 0.0  # it reads beyond its range
    noise: float = 0.0
    seed: float = 0.0
    resolution: float = 0.0
    fault: float = 0.0
    drift: float = 0.0
    may_fail: float = 1.0


class State(Record):
    reading: float = 0.0
    drifted: float = 0.0


class Inputs(Record):
    value: float = 0.0
    value_quality: float = GOOD
    count: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    pv: float = 0.0
    ma: float = 0.0
    quality: float = GOOD


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    value = p.low + (u.value - 4) / 16 * p.span if p.is_current else u.value
    if p.noise > 0:
        value += p.noise * normal(p.seed, u.count)
    if p.may_fail:
        value += state.drifted
        state.drifted = state.drifted + p.drift * u.dt if p.drift else 0.0
    if p.resolution > 0:
        value = p.low + p.resolution * math.floor(
            clamp((value - p.low) / p.resolution, -1e15, 1e15) + 0.5
        )
    report(p, state, u, out, value)


def report(p: Parameters, state: State, u: Inputs, out: Outputs, value: float) -> None:
    pv = value if p.boundless else clamp(value, p.lowest, p.highest)
    if p.fault == FROZEN:
        pv = state.reading
    ma = 4 + 16 * (pv - p.low) / p.span
    if p.boundless:
        ma = clamp(ma, LOWEST_MA, HIGHEST_MA)
    if p.may_fail:
        if p.fault == OPEN_WIRE or not finite(u.value):
            ma = 0.0
        elif p.fault == SHORT_CIRCUIT:
            ma = 22.0
        elif p.is_current and not FAULT_LOW_MA < u.value < FAULT_HIGH_MA:
            ma = u.value
        out.quality = u.value_quality if FAULT_LOW_MA < ma < FAULT_HIGH_MA else BAD
        if out.quality != GOOD:
            pv = state.reading
        if u.value_quality == BAD:
            ma = 0.0
        state.reading = pv
    out.pv, out.ma = pv, ma


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    value = p.low + (u.value - 4) / 16 * p.span if p.is_current else u.value
    state.reading = clamp(value, p.lowest, p.highest) if finite(value) else p.low
    report(p, state, u, out, value)


SENSOR = Unit("sensor", step, rest)


class Measurement(NamedTuple):
    source: Signal
    low: Term  # of the range
    span: Term
    true: Term  # what a perfect sensor would read
    pv: Term
    ma: Term
    quality: Term

    def signals(self) -> dict[str, Signal]:
        quality, doubt = self.quality, self.source.doubt
        # A failed current is itself the message, so it travels on as a good number. Not an old one.
        current = select(quality.equals(STALE), STALE, GOOD)
        return {
            "pv": Signal(self.pv, quality, doubt=doubt),
            "pv_pct": Signal((self.pv - self.low) * (100 / self.span), quality, doubt=doubt),
            "pv_ma": Signal(self.ma, current, doubt=worst([quality, doubt])),
            "quality": Signal(quality),
        }


class Sensor(Table):
    """A transmitter. Lags, dead time, noise and bits model the instrument, so they are left
    out for a signal from a real device, which has its own."""

    range: Range = Field((0.0, 100.0), description="the values at 4 mA and at 20 mA")
    unit: str = Field("", max_length=30, description="shown beside the value")
    signal: Word[Literal["value", "ma"]] = Field(
        "value", description="ma: what arrives is a raw loop current"
    )
    lag: Duration | None = Field(None, description="time constant")
    lag2: Duration | None = Field(None, description="a second time constant")
    damping: float | None = Field(
        None, gt=0, le=1e6, description="ζ: makes the lag 1/(lag²·s² + 2·ζ·lag·s + 1)"
    )
    dead_time: Duration | None = Field(None, description="transport or analysis delay")
    noise: Number | None = Field(None, ge=0, description="standard deviation, in sensor units")
    seed: int | None = Field(
        None, ge=0, lt=2**53, description="seed of the noise; by default made from the name"
    )
    bits: int | None = Field(None, ge=1, le=32, description="converter bits across the range")
    fault: Word[Literal["none", "open_wire", "short_circuit", "frozen"]] = Field(
        "none", description="an injected fault; a frozen reading still claims to be good"
    )
    drift: Number | None = Field(
        None, description="an injected drift, in sensor units a second; 0 recalibrates"
    )

    @model_validator(mode="after")
    def _second_order(self) -> Self:
        if self.damping is not None and (not self.lag or self.lag2):
            raise ValueError("damping needs lag, and stands in place of lag2")
        return self

    def measure(
        self, wiring: Wiring, source: str, at: str = "", *, boundless: bool = False
    ) -> Measurement:
        """Read the signal that key `source` names. The sensor's own keys start with `at`."""
        simulated = not wiring.is_measured(source)
        signal = wiring.signal(source)
        value = signal.value
        if simulated and (self.lag or self.lag2 or self.dead_time):
            value = sampled(self._respond(wiring, wiring.signal(source, continuous=True).value, at))
        calibration = self.calibration(wiring, at)
        low, span = calibration["low"], calibration["span"]
        resolution: Value = 0.0
        if simulated and self.bits:
            (steps,) = wiring.each(Block, lambda block: [2.0 ** lookup(block, at + "bits") - 1])
            resolution = span / steps
        may_fail = (
            not wiring.is_sound(source)
            or self.signal == "ma"
            or self.fault != "none"
            or self.drift is not None
            or wiring.changes(at + "fault", at + "drift")
        )
        reading = SENSOR(
            **calibration,
            boundless=float(boundless),
            drifted=Cell(0.0, keep=Keep.NEVER),  # an injected fault ends with its run
            noise=wiring.number(at + "noise") if simulated else 0.0,
            seed=wiring.seed(at + "seed"),
            resolution=resolution,
            fault=wiring.choice(at + "fault", FAULTS),
            drift=wiring.number(at + "drift"),
            may_fail=may_fail,
            value=value,
            value_quality=signal.quality,
            count=CLOCK,
            dt=wiring.tick,
        )
        true = signal.value if self.signal == "value" else low + (signal.value - 4) / 16 * span
        quality = reading.quality if may_fail else terms.term(GOOD)
        return Measurement(signal, low, span, true, reading.pv, reading.ma, quality)

    def calibration(self, wiring: Settings, at: str = "") -> dict[str, Term]:
        low = wiring.fixed(at + "range.0")
        span = wiring.fixed(at + "range.1") - low
        return {
            "low": low,
            "span": span,
            "lowest": low + span * ((LOWEST_MA - 4) / 16),
            "highest": low + span * ((HIGHEST_MA - 4) / 16),
            "is_current": terms.term(self.signal == "ma"),
        }

    def _respond(self, wiring: Wiring, value: Term, at: str) -> Term:
        if self.dead_time:
            value = delayed(value, wiring.fixed(at + "dead_time"))
        if self.damping is None:
            for key in ("lag", "lag2"):
                if getattr(self, key):
                    value = lagged(value, wiring.fixed(at + key))
            return value
        lag, damping = wiring.fixed(at + "lag"), wiring.fixed(at + "damping")
        position, speed = terms.ContinuousState(value), terms.ContinuousState(terms.term(0.0))
        position.rate = speed * (1 / lag)
        speed.rate = (value - position - 2 * damping * speed) * (1 / lag)
        return position


class SensorBlock(Sensor, Block):
    """A transmitter on its own, for a plant emulator or a second measurement."""

    input: Source = Field(description="what it measures")

    PORTS: ClassVar = {
        "pv": Port("the reading, in sensor units", Role.RESULT),
        "pv_pct": Port("the reading, in % of range", Role.RESULT, "%"),
        "pv_ma": Port("the loop current", Role.RESULT, "mA"),
        "quality": QUALITY,
    }
    FAULTS: ClassVar = ("fault", "drift")

    def measured(self) -> float | SignalName:
        return self.input

    def expected(self) -> Span | None:
        return Span(*self.range) if self.signal == "value" else None

    def scale(self, port: str, blocks: Blocks) -> Scale:
        return Scale(self.unit, self.range) if port == "pv" else super().scale(port, blocks)

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        return self.measure(wiring, "input").signals()

    def settled(self, at: Standstill) -> dict[str, Signal]:
        signal, calibration = at.signal("input"), self.calibration(at)
        if not signal.forced.number:  # then it measures something, rather than passing a demand on
            return {}
        out = SENSOR.at_rest(**calibration, value=signal.value, value_quality=signal.quality)
        low, span = calibration["low"], calibration["span"]
        return Measurement(signal, low, span, signal.value, out.pv, out.ma, out.quality).signals()


def range_behind(wire: object, blocks: Blocks) -> tuple[float, float] | None:
    """The range of the transmitter whose `pv` a wire is, if it is one."""
    if not isinstance(wire, SignalName) or wire.port != "pv":
        return None
    sensor = getattr(blocks[wire.block], "sensor", blocks[wire.block])
    return sensor.range if isinstance(sensor, Sensor) else None
