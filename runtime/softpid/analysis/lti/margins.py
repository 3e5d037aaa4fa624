"""Stability and margins, from a loop's Nyquist curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from softpid.analysis.lti.locus import Crossing, Locus

MARGINAL = 1e6  # a sensitivity peak this high is a pole on the axis
_NOWHERE = Crossing(math.inf, math.nan, 0)


@dataclass(frozen=True)
class Margins:
    """Frequencies are in radians a unit of time. What a loop does not have is infinite or None."""

    stable: bool
    gain_margin: float  # the factor on the gain that makes the loop unstable
    lower_gain_margin: float | None  # the same downwards, where too little gain is unstable
    phase_margin: float  # degrees
    delay_margin: float | None
    crossover: float | None
    phase_crossover: float | None
    ms: float
    mt: float
    crossovers: list[float]
    stable_factors: list[tuple[float, float]]  # every range of factors on the gain that is stable


class StableRange(NamedTuple):
    low: Crossing
    high: Crossing


def stable_ranges(locus: Locus, unstable_poles: float) -> list[StableRange]:
    """The ranges of gain in which the curve circles -1 once for each unstable open-loop pole."""
    edges = [Crossing(0.0, math.nan, 0), *locus.crossings, _NOWHERE]
    ranges: list[StableRange] = []
    count = unstable_poles
    for low, high in pairwise(edges):
        count += low.poles
        if count == 0 and high.gain > low.gain * (1 + 1e-6):
            ranges.append(StableRange(low, high))
    return ranges


def margins(locus: Locus, unstable_poles: float) -> Margins:
    ms = locus.peak(lambda value: 1 / np.abs(1 + value))
    mt = locus.peak(lambda value: np.abs(value / (1 + value)))
    ranges = stable_ranges(locus, unstable_poles)
    inside = next((r for r in ranges if r.low.gain < 1 < r.high.gain), None)
    stable = inside is not None and ms < MARGINAL
    limit = inside.high if inside else _limit_passed(locus, ranges)

    outside = np.abs(locus.value) > 1
    steps = np.flatnonzero(outside[1:] != outside[:-1])
    crossovers = locus.roots(lambda value: np.log(np.abs(value)), steps)
    crossovers = crossovers[crossovers > 1e-3 * locus.low]  # not a steady gain of exactly 1
    phases = np.angle(-locus(crossovers))
    worst = int(np.abs(phases).argmin()) if len(phases) else None
    delay_margin = float((phases % math.tau / crossovers).min(initial=math.inf))
    if not locus.tick and not locus.delay and abs(locus.at_infinity) >= 1:
        delay_margin = 0.0
    return Margins(
        stable=stable,
        gain_margin=limit.gain,
        lower_gain_margin=inside.low.gain if inside and inside.low.gain else None,
        phase_margin=math.inf if worst is None else math.degrees(phases[worst]),
        delay_margin=delay_margin if stable else None,
        crossover=None if worst is None else float(crossovers[worst]),
        phase_crossover=limit.frequency if math.isfinite(limit.gain) else None,
        ms=ms if ms < MARGINAL else math.inf,
        mt=mt if mt < MARGINAL else math.inf,
        crossovers=crossovers.tolist(),
        stable_factors=[
            (r.low.gain, r.high.gain) for r in ranges if not locus.grazes(_well_within(r))
        ],
    )


def searched(rough: Margins, is_stable: Callable[[float], bool]) -> Margins:
    """With the limits of the gain found by trying factors on it, starting from the rough ones."""
    ranges = sorted(rough.stable_factors, key=lambda pair: not pair[0] < 1 < pair[1])
    low, high = ranges[0] if ranges else (0.0, 1.0)
    starts = [(low + min(high, 2 + 2 * low)) / 2, *(0.5**power for power in range(1, 8))]
    inside = 1.0 if rough.stable else next(filter(is_stable, starts), None)
    if inside is None:
        return replace(rough, stable_factors=[])

    def edge(trial: float, stride: float) -> float:
        good = inside
        while is_stable(trial):
            if not 1e-6 < stride < 1e6:
                return math.inf if stride > 1 else 0.0
            good, trial, stride = trial, trial * stride, stride**2
        while abs(math.log(trial / good)) > 2e-3:
            middle = math.sqrt(good * trial)
            good, trial = (middle, trial) if is_stable(middle) else (good, middle)
        return good

    high = edge(min(max(high, 1.02 * inside), 100 * inside), 1.05)
    low = edge(min(low, inside / 1.02), 1 / 1.05) if low else 0.0
    lower = low if low and rough.stable else None
    return replace(rough, gain_margin=high, lower_gain_margin=lower, stable_factors=[(low, high)])


def _well_within(stable: StableRange) -> float:
    """The factor nearest to 1 that keeps clear of both ends."""
    low, high = stable.low.gain, stable.high.gain
    return math.sqrt(low * high) if high < 4 * low else min(max(1.0, 2 * low), high / 2)


def _limit_passed(locus: Locus, ranges: list[StableRange]) -> Crossing:
    """For an unstable loop: the limit that its gain is above, or else the nearest crossing."""
    if below := [r.high for r in ranges if r.high.gain <= 1]:
        return below[-1]
    finite = [crossing for crossing in locus.crossings if 0 < crossing.gain < math.inf]
    return min(finite, key=lambda crossing: abs(math.log(crossing.gain)), default=_NOWHERE)
