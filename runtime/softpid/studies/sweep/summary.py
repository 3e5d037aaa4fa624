"""What `softpid sweep --json` prints."""

from typing import TypedDict

from softpid.engine.scores import Scores


class BestRun(TypedDict):
    run: int
    score: float
    status: str
    values: dict[str, float]
    loops: dict[str, Scores]


class BestPoint(TypedDict):
    values: dict[str, float]
    score: float
    unstable_share: float


class SweepSummary(TypedDict):
    runs: int
    planned: int
    score: str
    scored_loops: list[str]
    best: BestRun | None
    best_on_average: BestPoint | None
    unstable: int
    unstable_share: float
    diverged: int
    saturated: int
