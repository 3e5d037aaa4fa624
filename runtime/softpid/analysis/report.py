"""What analysis and tuning return: the command's JSON object, with its keys as attributes too."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Self

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.errors import InputError


class Report(dict[str, object]):
    """`report["ms"]` and `report.ms` are the same."""

    _draw: Callable[[str | Path], None] | None = None

    if not TYPE_CHECKING:  # which would then let any name pass

        def __getattr__(self, key: str) -> object:
            if key not in self:
                raise AttributeError(f"there is no {key!r}; the keys are {', '.join(self)}")
            return self[key]

    def drawn_by(self, draw: Callable[[str | Path], None]) -> Self:
        self._draw = draw
        return self

    def plot(self, path: str | Path) -> None:
        """Draw what the command's --plot draws, to a .png, .svg or .pdf file."""
        if self._draw is None:
            raise InputError(f"{path}: there is no loop to draw; leave out --plot")
        self._draw(path)


class LoopReport(Report):
    """The keys that `analyze` and `tune` share. A config's result has `loops` and `skipped`."""

    stable: bool
    gain_margin: float
    lower_gain_margin: float | None
    phase_margin: float
    delay_margin: float | None
    crossover: float | None
    phase_crossover: float | None
    ms: float
    mt: float
    crossovers: list[float]
    stable_gains: list[tuple[float, float]]
    ultimate_gain: float | None
    ultimate_period: float | None
    notes: list[str]
    loops: dict[str, Self]
    skipped: dict[str, str]


def stability(process: Process, gains: Gains) -> dict[str, object]:
    found = asdict(process.margins(gains))
    scale = gains.kp or gains.ki
    found["stable_gains"] = [(a * scale, b * scale) for a, b in found.pop("stable_factors")]
    return found | ultimate(process)


def ultimate(process: Process) -> dict[str, object]:
    gain, period = process.ultimate or (None, None)
    return {"ultimate_gain": gain, "ultimate_period": period}
