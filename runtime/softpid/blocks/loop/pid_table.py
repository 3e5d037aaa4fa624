"""The keys of a controller, and the kernel's parameters that follow from them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal, Self, TypedDict, TypeVar

from pydantic import Field, ValidationInfo, field_validator, model_validator

from softpid.blocks.keys import LARGEST, Duration, Number, Period, Range, Word
from softpid.blocks.loop.pid_records import ANTI_WINDUP
from softpid.graph.terms import Term, select, term
from softpid_plants.declare import Table

Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
Gain = Annotated[float, Field(ge=0, le=LARGEST)]
Weight = Annotated[float, Field(ge=0, le=10)]
STANDARD, PARALLEL = ("kc", "band", "ti", "td"), ("kp", "ki", "kd")
_N = TypeVar("_N", float, Term)


class MoreKeys(TypedDict, total=False):
    """The keywords of `softpid.PID` after kc, ti and td, for type checkers. A time may be text."""

    band: float | None
    kp: float | None
    ki: float | None
    kd: float | None
    form: str
    action: str
    b: float | None
    c: float | None
    bias: float | None
    limits: Sequence[float]
    rate_limit: float | None
    derivative_filter: float
    pv_filter: float | str | None
    deadband: float | None
    setpoint_limits: Sequence[float] | None
    setpoint_ramp: float | None
    anti_windup: str
    tracking_time: float | str | None
    resume: str
    balance_time: float | str


class TuningKeys(MoreKeys, total=False):
    kc: float | None
    ti: float | str | None
    td: float | str | None


class Tuning(Table):
    """The `pid` table of a loop, and the keywords of `softpid.PID`."""

    kc: Positive | None = Field(None, description="gain: % of output per % of sensor range")
    band: Positive | None = Field(None, description="proportional band in %, which is 100/kc")
    ti: Period | None = Field(None, description="integral time; leave out for none")
    td: Duration | None = Field(None, description="derivative time; leave out for none")
    kp: Gain | None = Field(None, description="parallel form: proportional gain")
    ki: Gain | None = Field(None, description="parallel form: integral gain, per second")
    kd: Gain | None = Field(None, description="parallel form: derivative gain, in seconds")
    form: Word[Literal["ideal", "series", "parallel"]] = Field(
        "ideal", description="how kc, ti and td combine; kp, ki and kd are always parallel"
    )
    action: Word[Literal["reverse", "direct"]] = Field(
        "reverse", description="reverse: the output rises when the PV is below the setpoint"
    )
    b: Weight | None = Field(None, description="setpoint weight of P; by default 1")
    c: Weight | None = Field(None, description="setpoint weight of D; by default 0")
    bias: Number | None = Field(
        None,
        description="output at the start, in %; by default what holds the setpoint on a "
        "simulated plant, else safe_output",
    )
    limits: Range = Field((0.0, 100.0), description="lowest and highest output, in %")
    rate_limit: Positive | None = Field(None, description="fastest change of output, in % a second")
    derivative_filter: Positive = Field(10.0, description="N: the derivative lags by td/N")
    pv_filter: Duration | None = Field(None, description="time constant of a filter on the PV")
    deadband: Gain | None = Field(None, description="error that is ignored, in sensor units")
    setpoint_limits: Range | None = Field(None, description="lowest and highest setpoint")
    setpoint_ramp: Positive | None = Field(
        None, description="fastest change of setpoint, in sensor units a second"
    )
    anti_windup: Word[Literal["conditional", "back_calculation", "none"]] = Field(
        "conditional", description="how the integral behaves at a limit"
    )
    tracking_time: Period | None = Field(
        None, description="time constant of back-calculation and external reset; by default ti"
    )
    resume: Word[Literal["integral", "bumpless"]] = Field(
        "integral",
        description="after a bad PV or off: take up with the integral from before, or from the "
        "present output",
    )
    balance_time: Period = Field(
        60.0, description="without integral action: how fast the offset of a bumpless change fades"
    )

    @field_validator("kc", "band", "kp", "ki", "kd", "ti", mode="before")
    @classmethod
    def _sign(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, int | float) and not isinstance(value, bool):
            if info.field_name == "ti" and value == 0:
                raise ValueError("must be above 0; leave ti out for no integral action")
            if info.field_name != "ti" and value < 0:
                raise ValueError('must be positive; turn the sign with action = "direct"')
        return value

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        standard = [key for key in STANDARD if getattr(self, key) is not None]
        if standard and self.is_parallel:
            raise ValueError(f"give either kp, ki and kd, or {' and '.join(standard)}, not both")
        if self.kc is not None and self.band is not None:
            raise ValueError("give either kc or band, not both")
        if standard and self.kc is None and self.band is None:
            raise ValueError(f"{standard[0]} needs kc; for integral action alone, give ki")
        if standard and self.form == "parallel":
            raise ValueError('form = "parallel" takes kp, ki and kd')
        if self.is_parallel and self.form == "series":
            raise ValueError('form = "series" takes kc, ti and td')
        if self.is_parallel and not (self.kp or self.ki):
            raise ValueError("kp or ki must be above 0")
        return self

    @property
    def is_parallel(self) -> bool:
        return any(getattr(self, key) is not None for key in PARALLEL)

    @property
    def has_gain(self) -> bool:
        return self.is_parallel or self.kc is not None or self.band is not None

    def standard(self) -> dict[str, float | None]:
        """kc, ti and td, however they were spelled. Integral action alone has none of them."""
        if not self.is_parallel:
            return {"kc": 100 / self.band if self.band else self.kc, "ti": self.ti, "td": self.td}
        kp, ki, kd = self.kp or 0.0, self.ki, self.kd
        return {
            "kc": kp or None,
            "ti": kp / ki if kp and ki else None,
            "td": kd / kp if kp and kd else None,
        }

    def changed(self, **changes: object) -> "Tuning":
        """A checked copy. Gains may come in any spelling, and are stored in this tuning's."""
        keys = self.model_dump(exclude_unset=True)
        gains: Mapping[str, object] = {
            key: changes.pop(key) for key in (*STANDARD, *PARALLEL) if key in changes
        }
        if gains and self.has_gain:
            parallel = bool(gains.keys() & PARALLEL)
            now = self._parallel() if parallel else self.standard()
            if "band" in gains:
                now.pop("kc", None)
            form = "ideal" if parallel or self.is_parallel else self.form
            new = Tuning.model_validate({**now, **gains, "form": form})
            if not new.has_gain:
                raise ValueError("a controller needs a gain")
            gains = own = new._parallel() if self.is_parallel else new.standard()
            if not self.is_parallel and parallel and (self.form == "series" or not own["kc"]):
                raise ValueError("this controller is tuned by kc, ti and td; give those")
            if self.band:
                own["band"] = 100 / (own.pop("kc") or math.inf)
        return Tuning.model_validate({**keys, **gains, **changes})

    def _parallel(self) -> dict[str, float | None]:
        if self.is_parallel:
            return {"kp": self.kp, "ki": self.ki, "kd": self.kd}
        return dict(zip(PARALLEL, self.gains(self.plain), strict=True))

    def plain(self, key: str, absent: float = 0.0) -> float:
        """A key's number, or `absent`."""
        name, _, index = key.partition(".")
        value = getattr(self, name)
        return absent if value is None else float(value[int(index)] if index else value)

    def gains(self, number: Callable[..., _N]) -> tuple[_N, _N, _N]:
        """kp, ki and kd, without sign or scaling. `number` gives floats or terms."""
        if self.is_parallel:
            return number("kp"), number("ki"), number("kd")
        kc = 100 / number("band") if self.band else number("kc")
        ti, td = number("ti", math.inf), number("td")
        return kc * (1 + td / ti) if self.form == "series" else kc, kc / ti, kc * td

    def parameters(self, number: Callable[..., Term], scale: Term) -> dict[str, Term]:
        """The kernel's parameters, for a sensor on which one unit is `scale` percent."""
        kp, ki, kd = self.gains(number)
        signed = scale if self.action == "reverse" else -scale
        reset_rate = select(kp > 0, ki / kp, 1e300)
        tracking_time = number("tracking_time")
        tracking_rate = select(tracking_time > 0, 1 / tracking_time, reset_rate)
        return {
            "kp": kp * signed,
            "ki": ki * signed,
            "kd": kd * signed,
            "tf": select(kp > 0, kd / kp, 0.0) / number("derivative_filter"),
            "c": number("c"),
            "b": number("b", 1.0),
            "low": number("limits.0"),
            "high": number("limits.1"),
            "rate_limit": number("rate_limit", math.inf),
            "deadband": number("deadband"),
            "pv_filter": number("pv_filter"),
            "sp_low": number("setpoint_limits.0", -math.inf),
            "sp_high": number("setpoint_limits.1", math.inf),
            "sp_ramp": number("setpoint_ramp", math.inf),
            "anti_windup": term(ANTI_WINDUP.index(self.anti_windup)),
            "bumpless": term(self.resume == "bumpless"),
            "tracking_rate": select(ki > 0, tracking_rate, 0.0),
            "balance_time": number("balance_time"),
        }
