"""The tuning with the least error score, among those that keep Ms under a limit.

Candidates are drawn in the logarithms of kc, ti and td. The frequency response screens them for
stability and Ms, the rest are scored, and the best decide where the next are drawn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from softpid.analysis.loops.gains import Candidates, Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.graph.arrays import Array, Indices
from softpid.tuning.rules import KINDS
from softpid.tuning.trials import Trials

SCORES = ("iae", "ise", "itae")
_DRAWN = 128
_ELITE = 16
_UNSTABLE = 1e6


class Search:
    """`rivals` are other plants that the tuning must suit, with an Ms of `leeway` times the limit.
    With `series`, it must be one that the series form can spell."""

    def __init__(
        self,
        process: Process,
        kind: str,
        rivals: Sequence[Process] = (),
        leeway: float = 1.0,
        *,
        series: bool = False,
    ) -> None:
        self.process, self.size, self.series = process, KINDS.index(kind) + 1, series
        self.rivals, self.leeway = [Search(rival, kind, series=series) for rival in rivals], leeway
        self.template = replace(process.gains, sign=process.sign)
        self.random = np.random.default_rng(0)
        self.locus = process.locus(self.template.retuned(1.0))
        self._sample(self.locus.frequency)
        corners = [abs(corner) for corner in process.corners] or [1 / (process.period or 1.0)]
        self.slowest, self.fastest = min(*corners, self.locus.end) / 100, max(corners) * 100
        if process.period or process.delay:
            self.fastest = min(self.locus.end, 10 / (process.delay or process.period or 1.0))

    def _sample(self, frequency: Array) -> None:
        self.followed = len(frequency)
        self.s = self.locus.shift + 1j * np.r_[frequency, self.locus.tail[::3]]
        self.plant, self.predicted = self.process(self.s), self.process.predicted(self.s)

    def candidates(self, points: Array) -> Candidates:
        kc, *times = np.exp(points.T)
        ki = kc / times[0] if times else 0 * kc
        td = times[1] if times[1:] else 0 * kc
        return kc, ki, kc * (np.minimum(td, times[0] / 4) if self.series and times else td)

    def gains(self, point: Array) -> Gains:
        return self.template.retuned(*map(float, self.candidates(point)))

    def ms(self, points: Array) -> Array:
        """The peak sensitivity of each candidate, or a huge number if it is unstable."""
        _, ki, _ = candidates = self.candidates(points)
        controller = self.template.feedback(self.s, self.process.period, candidates)
        loop = controller * (self.plant + self.predicted)
        loop[:, self.followed :] = -np.minimum(np.abs(loop[:, self.followed :]), 1 - 1e-9)
        distance = np.abs(1 + loop)
        if self.process.predictor:
            distance /= np.abs(1 + controller * self.predicted)
        loop = loop[:, : self.followed]
        above = loop.imag > 0
        above[:, 0] = above[:, 1]
        row, column = np.nonzero(above[:, 1:] != above[:, :-1])
        left, stays_left = (loop[row, column + i].real < -1 for i in (0, 1))
        turns = np.where(above[row, column + 1], 2.0, -2.0) * left
        turns[left != stays_left] = math.nan  # too near -1 for this grid to tell
        poles = self.process.unstable_poles + np.bincount(row, turns, len(points))
        poles += (loop[:, 0].real < -1) * np.where(above[:, 1], 1, -1)
        poles += loop[:, -1].real < -1
        poles += (ki > 0) & (np.abs(loop[:, 0]) < 1e4)  # no steady gain, so it drifts
        peak = 1 / np.maximum(distance.min(1), 1 / _UNSTABLE)
        own = np.where(poles == 0, peak, 2 * _UNSTABLE)
        return np.asarray(np.max([own, *(one.ms(points) / self.leeway for one in self.rivals)], 0))

    def _scatter(self, count: int) -> Array:
        """Candidates of every speed and shape."""
        draw = self.random.uniform
        speed = draw(math.log(self.slowest), math.log(self.fastest), count)
        size = np.log(np.abs(self.plant + self.predicted) + 1e-300)
        kc = draw(-2.5, 0.3, count) - np.interp(np.exp(speed), self.s.imag, size)
        times = draw(-2.5, 5, count) - speed, draw(-4, 1, count) - speed
        return np.column_stack([kc, *times][: self.size])

    def _evolve(
        self, points: Array, rank: Callable[[Array], Indices], rounds: int, spread: float
    ) -> Array:
        """Draw about the best, stretched the way that they moved, until they agree."""
        elite = points[rank(points)[:_ELITE]]
        origin = elite.mean(0)
        for _ in range(rounds):
            moved = elite - origin
            if np.abs(moved[:, :2]).max() < spread:
                break
            origin = elite[: _ELITE // 2].mean(0)
            noise = self.random.standard_normal((_DRAWN, _ELITE))
            points = origin + 1.3 * noise @ moved / math.sqrt(_ELITE)
            points[:3] = elite[:3]
            points = np.clip(points, -34, 34)
            elite = points[rank(points)[:_ELITE]]
        return np.asarray(elite[0])

    def start(self, limit: float) -> tuple[Array, float]:
        """The tuning with the most integral action within the limit, and its working frequency."""

        def rank(points: Array) -> Indices:
            kp, ki, _ = self.candidates(points)
            strength = ki if self.size > 1 else kp
            return np.lexsort((-strength, np.maximum(self.ms(points), limit)))

        best = self._evolve(self._scatter(1000 * self.size), rank, 10, 0.1)
        ms = float(self.ms(best[None])[0])
        if ms >= _UNSTABLE:
            raise UnfitError(f"no {KINDS[self.size - 1].upper()} tuning makes this loop stable")
        if ms > limit:
            raise TooStrictError(limit, ms)
        controller = self.gains(best).feedback(self.s, self.process.period)
        loop = controller * (self.plant + self.predicted)
        closed = np.abs(loop / (1 + loop))
        bandwidth = float(self.s.imag[np.flatnonzero(closed > 0.7 * closed[0])[-1]])
        if not self.process.period and not self.process.delay and bandwidth > self.fastest / 2:
            raise UnboundedError("with no dead time and no tick, more gain is always better here")
        return best, min(bandwidth / 2, self.fastest)

    def best(self, score: str, step: str, limit: float) -> Gains:
        best, speed = self.start(limit)
        for one in (self, *self.rivals):
            near = np.geomspace(speed / 10, min(20 * speed, one.locus.end), 200)
            one._sample(np.union1d(near, one.locus.frequency))
        trials = Trials(self.process, self.template, speed, step)

        def rank(points: Array) -> Indices:
            nonlocal best
            if self.size > 1:  # beyond this, ti is as good as none
                points[:, 1] = np.minimum(points[:, 1], math.log(1e4 / speed))
            reset = math.exp(best[1]) if self.size > 1 else 0.0
            span = 20 / speed + 6 * reset + 3 * self.process.delay
            excess, scores = np.maximum(self.ms(points), limit), np.zeros(len(points))
            if (within := excess == limit).any():
                scores[within] = trials.scores(self.candidates(points[within]), span, score)
            order = np.lexsort((scores, excess))
            best = points[order[0]]
            return order

        points = best + 0.4 * self.random.standard_normal((_DRAWN, self.size))
        points[0] = best
        return self._within(self._evolve(points, rank, 25, 0.01), limit)

    def _within(self, point: Array, limit: float) -> Gains:
        """The grid may miss the very top of the peak, so check the exact one, and ease off."""
        for share in (0.0, *np.geomspace(1e-4, 0.1, 7)):
            for way in (-1, 1):
                gains = self.gains(point + way * share * np.eye(self.size)[0])
                found = self.process.margins(gains)
                if found.stable and found.ms <= limit:
                    return gains
        raise UnfitError(f"the search found no stable tuning with Ms under {limit:g}")


class UnboundedError(UnfitError):
    """The best gain is infinite."""


class TooStrictError(UnfitError):
    def __init__(self, limit: float, least: float) -> None:
        self.enough = math.ceil(least * 11.5) / 10
        super().__init__(f"no tuning keeps Ms under {limit:g}; the least found is {least:.3g}")
