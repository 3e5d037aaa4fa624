"""What a sample-rate study finds for one loop, as `softpid rates --json` prints it."""

import math
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Literal, TypedDict

from softpid.errors import show_duration
from softpid.tuning.tuned import NoiseTravel, PidKeys

LinkKey = Literal["jitter", "delay", "loss", "seed"]


class TickScores(TypedDict):
    """All are None if the plant runs away."""

    iae: float | None
    ise: float | None
    itae: float | None
    overshoot: float | None
    travel: float | None
    cost: float | None  # the share by which the IAE exceeds that of continuous control


class Performance(TickScores):
    stable: bool
    gain_margin: float | None
    phase_margin: float | None
    delay_margin: float | None
    ms: float | None


class Retuned(Performance):
    kc: float
    ti: float | None
    td: float | None
    form: str
    pid: PidKeys


class LinkEffect(TypedDict, total=False):
    without_link: TickScores
    link_cost: float | None


class TickRow(Performance, LinkEffect):
    tick: float
    retuned: Retuned | None
    half_tick: Performance
    any_timing: dict[Literal["iae", "cost"], float | None] | None
    worst_cost: float | None  # without noise, and with the events at the worst time
    objection: str | None  # why this tick cannot be recommended


class LoopStudy(TypedDict):
    tick: float
    duration: float | None
    max_stable_tick: float
    recommended_tick: float | None
    reason: str
    noise: NoiseTravel | None  # at the recommended tick
    half_tick_max_stable_tick: float
    continuous: Performance
    link: dict[LinkKey, float] | None
    rows: list[TickRow]
    notes: list[str]


def acceptable(rows: Iterable[TickRow]) -> list[float]:
    """The ticks before the first objection. A slower one may score well again, but by luck."""
    return [row["tick"] for row in takewhile(lambda row: not row["objection"], rows)]


def variant(row: Mapping[str, object], name: str) -> Mapping[str, object]:
    """A row's `retuned`, `half_tick` or the like, which is empty if the row has none."""
    return cells if isinstance(cells := row.get(name), dict) else {}


def show_tick(seconds: float) -> str:
    """Round numbers of seconds stay round: 200 s, not 3.333 min."""
    return f"{seconds:.4g} s" if 1 <= seconds < 10_000 else show_duration(seconds)


def verdict(loop: LoopStudy, cost: float) -> str:
    limit, tick = loop["max_stable_tick"], loop["recommended_tick"]
    if not limit:
        return "unstable at any tick"
    stable = f"up to {show_tick(limit)}" if limit < math.inf else "at any tick"
    advice = f"sample every {show_tick(tick)} or faster" if tick else "no tick here is fast enough"
    return f"{advice} for under {100 * cost:g}% more IAE; stable {stable}"
