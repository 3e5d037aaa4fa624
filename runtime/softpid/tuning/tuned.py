"""What `tune` returns."""

from typing import TYPE_CHECKING, Literal, Self, TypedDict, overload

from softpid.analysis.loops.linear_steps import StepScores
from softpid.analysis.report import CrossingKey, LoopReport, MarginKey, Ranges, UltimateKey

Cycle = dict[UltimateKey, float]  # as a relay test measured it
_OptionalKey = CrossingKey | UltimateKey | Literal["ti", "td"]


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
    setpoint: StepScores
    load: StepScores
    compare: dict[str, Self]
    unfit: dict[str, str]

    if TYPE_CHECKING:

        @overload  # type: ignore[override]  # a dict takes any key
        def __getitem__(self, key: Literal["stable"]) -> bool: ...
        @overload
        def __getitem__(self, key: MarginKey | Literal["kc", "kp", "ki", "kd"]) -> float: ...
        @overload
        def __getitem__(self, key: _OptionalKey) -> float | None: ...
        @overload
        def __getitem__(self, key: Literal["rule", "kind", "form", "action"]) -> str: ...
        @overload
        def __getitem__(self, key: Literal["crossovers"]) -> list[float]: ...
        @overload
        def __getitem__(self, key: Literal["stable_gains"]) -> Ranges: ...
        @overload
        def __getitem__(self, key: Literal["notes"]) -> list[str]: ...
        @overload
        def __getitem__(self, key: Literal["pid"]) -> PidKeys: ...
        @overload
        def __getitem__(self, key: Literal["model"]) -> ReducedKeys | None: ...
        @overload
        def __getitem__(self, key: Literal["relay"]) -> Cycle: ...
        @overload
        def __getitem__(self, key: Literal["setpoint", "load"]) -> StepScores: ...
        @overload
        def __getitem__(self, key: Literal["loops", "compare"]) -> dict[str, Self]: ...
        @overload
        def __getitem__(self, key: Literal["skipped", "unfit"]) -> dict[str, str]: ...
        def __getitem__(self, key: str) -> object: ...
