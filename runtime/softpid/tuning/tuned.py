"""What `tune` returns."""

from typing import Literal, Self, TypedDict

from softpid.analysis.loops.linear_steps import StepScores
from softpid.analysis.report import LoopReport

Cycle = dict[Literal["ultimate_gain", "ultimate_period"], float]  # as a relay test measured it


class PidKeys(TypedDict, total=False):
    """Those keys of a `pid` table that differ from their defaults."""

    kc: float
    band: float
    ti: float
    td: float
    form: str
    kp: float
    ki: float
    kd: float
    action: str


class ReducedKeys(TypedDict):
    gain: float
    tau: float
    tau2: float
    delay: float
    damping: float | None
    tf: str


class NoiseTravel(TypedDict):
    """Travels are in % a minute. What follows from the filter is None if it upsets the loop."""

    travel: float
    pv_filter: float
    filtered_travel: float | None
    filtered_ms: float | None
    needs_retuning: bool


class Tuned(LoopReport):
    rule: str
    kind: str
    kc: float
    ti: float | None
    td: float | None
    form: str
    action: str
    kp: float
    ki: float
    kd: float
    pid: PidKeys
    model: ReducedKeys | None
    relay: Cycle
    noise: NoiseTravel
    setpoint: StepScores
    load: StepScores
    compare: dict[str, Self]
    unfit: dict[str, str]
