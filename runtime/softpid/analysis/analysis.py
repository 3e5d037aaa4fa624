"""What `analyze` returns. Which of the keys it has depends on what was analysed."""

from typing import TYPE_CHECKING, Literal, Self, overload

from softpid.analysis.controllability import ControllabilityReport
from softpid.analysis.level import LevelReport
from softpid.analysis.lti.routh import Pole, RouthArray
from softpid.analysis.pairing import Pairing
from softpid.analysis.report import CrossingKey, LoopReport, MarginKey, Ranges, UltimateKey

OperatingPoint = dict[Literal["pv", "out"], float]
_OptionalKey = CrossingKey | UltimateKey | Literal["tick", "offset"]


class Analysis(LoopReport):
    tf: str | None
    tick: float | None
    offset: float | None
    unstable_plant_poles: int
    polynomial: list[float]
    poles: list[Pole]
    routh: RouthArray
    damping: float
    controllability: ControllabilityReport
    level: LevelReport
    closed: list[str]
    operating_point: OperatingPoint
    plants: dict[str, dict[str, str]]
    rga: list[Pairing]

    if TYPE_CHECKING:

        @overload  # type: ignore[override]  # a dict takes any key
        def __getitem__(self, key: Literal["stable"]) -> bool: ...
        @overload
        def __getitem__(self, key: MarginKey | Literal["damping"]) -> float: ...
        @overload
        def __getitem__(self, key: _OptionalKey) -> float | None: ...
        @overload
        def __getitem__(self, key: Literal["unstable_plant_poles"]) -> int: ...
        @overload
        def __getitem__(self, key: Literal["tf"]) -> str | None: ...
        @overload
        def __getitem__(self, key: Literal["crossovers", "polynomial"]) -> list[float]: ...
        @overload
        def __getitem__(self, key: Literal["stable_gains"]) -> Ranges: ...
        @overload
        def __getitem__(self, key: Literal["notes", "closed"]) -> list[str]: ...
        @overload
        def __getitem__(self, key: Literal["poles"]) -> list[Pole]: ...
        @overload
        def __getitem__(self, key: Literal["routh"]) -> RouthArray: ...
        @overload
        def __getitem__(self, key: Literal["controllability"]) -> ControllabilityReport: ...
        @overload
        def __getitem__(self, key: Literal["level"]) -> LevelReport: ...
        @overload
        def __getitem__(self, key: Literal["operating_point"]) -> OperatingPoint: ...
        @overload
        def __getitem__(self, key: Literal["loops"]) -> dict[str, Self]: ...
        @overload
        def __getitem__(self, key: Literal["plants"]) -> dict[str, dict[str, str]]: ...
        @overload
        def __getitem__(self, key: Literal["rga"]) -> list[Pairing]: ...
        @overload
        def __getitem__(self, key: Literal["skipped"]) -> dict[str, str]: ...
        def __getitem__(self, key: str) -> object: ...
