"""The sample-rate study of one loop: a row for each tick, and what follows from them."""

import math
from bisect import insort
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import takewhile
from operator import gt, itemgetter

import numpy as np

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.lti.margins import Margins
from softpid.config.model import Config
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.studies.rates import sampling
from softpid.studies.rates.linear import Linear
from softpid.studies.rates.loop_study import (
    LinkEffect,
    LinkKey,
    LoopStudy,
    Performance,
    Retuned,
    TickRow,
    TickScores,
    acceptable,
    show_tick,
)
from softpid.studies.rates.schedule import Periods, Schedule
from softpid.tuning.noise import noises
from softpid.tuning.proposal import FRAGILE_MS, Method, propose
from softpid.tuning.writing import retuning

MS_LEEWAY = 1.1  # over the Ms of continuous control, where that is high already
TEST_STEP = 0.05  # of the sensor's range


class LoopRates:
    """One loop's study. The linear model and the continuous limit serve all of its rows."""

    def __init__(
        self,
        model: Model,
        loop: str,
        link: Mapping[LinkKey, float | None],
        rule: str,
        repeats: int,
        cost: float,
    ) -> None:
        keys = model.config.loop[loop]
        if keys.mode != "auto":
            raise NoModelError(f"loop.{loop} is not in auto, so its tick does not matter")
        switched = any(c.block == loop and c.key == "track" for c in model.config.changes)
        if isinstance(keys.track, float) and keys.track and not switched:
            raise NoModelError(f"loop.{loop} always tracks, so its tick does not matter")
        model.parts[loop].check(loop)
        self.loop, self.rule, self.cost, self.period = loop, rule, cost, model.period(loop)
        self.notes = [note for note in model.notes(loop) if "link" not in note]
        given = keys.link.model_dump() if keys.link else {}
        self.link = {k: given.get(k) or 0 if v is None else v for k, v in link.items()}
        is_random = self.link["jitter"] or self.link["loss"]
        seed = int(self.link["seed"])
        self.seeds = range(seed, seed + (repeats if is_random else 1))

        perfect = model.parts[loop].cut_from(model.config).with_values({f"loop.{loop}.link": None})
        self.schedule = Schedule(model.config)
        self.linear = Linear(self._delayed(perfect), loop, self.schedule)
        scale = self.linear.time_scale
        if perfect.duration is None:
            last = max((event.at + event.over for event in perfect.event), default=0.0)
            perfect = perfect.with_values({"duration": float(f"{last + 40 * scale:.2g}")})
        shortest = min(scale, 4 * (self.linear.continuous.delay_margin or math.inf))
        self.fine = sampling.fine_tick(perfect, min(shortest, 40 * self.link["jitter"] or math.inf))
        if self.fine > scale / 40:
            self.notes.append(
                f"The run is so long that the continuous limit is taken at {show_tick(self.fine)}; "
                "shorten the duration for a truer one."
            )
        self.has_test_step = False
        self.quiet = dict.fromkeys(noises(perfect), 0.0)
        self.unfit = ""  # why the rule last gave no tuning
        self.perfect = self._excited(perfect, [loop, *model.primaries(loop)])
        self.config = self._delayed(self.perfect)
        # Jitter and lost samples cost nothing in the limit, but a delay stays.
        self.limit = self._continuous(self.config, {})
        self._calm_limit = cache(self._calm_iae)

    def _delayed(self, config: Config) -> Config:
        delay = self.link["delay"]
        return sampling.delayed(config, self.loop, delay) if delay else config

    def _excited(self, config: Config, chain: list[str]) -> Config:
        """A loop that nothing disturbs scores 0 at any tick, so it gets a setpoint step."""
        iae = self._continuous(config, self.quiet).get("iae")
        low, high = config.loop[self.loop].sensor.range
        if iae is None or iae > 1e-9 * (high - low) * (config.duration or 0.0):
            return config
        for name in chain:
            if isinstance(setpoint := config.loop[name].setpoint, float):
                low, high = config.loop[name].sensor.range
                to = setpoint + TEST_STEP * (high - low) * (1 if 2 * setpoint <= low + high else -1)
                self.notes.append(
                    f"Nothing disturbs this loop, so the study steps the setpoint of {name} from "
                    f"{setpoint:g} to {to:g}, midway between two samples. Add events to study "
                    "your own upsets."
                )
                self.has_test_step = True
                step = {"at": 0, "set": f"loop.{name}.setpoint", "to": to}
                return config.with_values({"event": [*config.to_dict()["event"], step]})
        self.notes.append("Nothing disturbs this loop, so its scores say nothing; add an event.")
        return config

    def _timing(self, period: float) -> Mapping[str, object]:
        """A test step that fell on a sample would flatter every slow tick."""
        return sampling.later(self.config, period / 2) if self.has_test_step else {}

    def _run(self, config: Config, periods: Periods, values: Mapping[str, object]) -> sampling.Run:
        return sampling.sampled(config, periods, self.schedule.scan(periods), self.fine, values)

    def _continuous(self, config: Config, values: Mapping[str, object]) -> dict[str, float]:
        return sampling.scores(self._run(config, {self.loop: self.fine}, values), self.loop)

    def _calm_iae(self, loops: tuple[str, ...]) -> float | None:
        """Without noise, and with these loops continuous."""
        run = self._run(self.config, dict.fromkeys(loops, self.fine), self.quiet)
        return sampling.scores(run, self.loop).get("iae")

    def _sampled(self, periods: Periods, seed: int, values: Mapping[str, object]) -> sampling.Run:
        link = {str(key): v for key, v in self.link.items() if v and key in ("jitter", "loss")}
        link |= {"seed": seed} if link else {}
        changes = {f"loop.{self.loop}.link.{key}": value for key, value in link.items()}
        return self._run(self.config, periods, {**changes, **values})

    def _scores(self, period: float, values: Mapping[str, object]) -> TickScores:
        values = {**self._timing(period), **values}
        runs = (self._sampled({self.loop: period}, seed, values) for seed in self.seeds)
        return self._mean(*(sampling.scores(run, self.loop) for run in runs))

    def _mean(self, *runs: Mapping[str, float]) -> TickScores:
        iae, ise, itae, overshoot, travel = (
            float(np.mean([run[key] for run in runs])) if all(key in run for run in runs) else None
            for key in ("iae", "ise", "itae", "overshoot", "travel")
        )
        cost = self._cost(iae)
        return TickScores(
            iae=iae, ise=ise, itae=itae, overshoot=overshoot, travel=travel, cost=cost
        )

    def _cost(self, iae: float | None) -> float | None:
        """An unstable continuous loop is no yardstick, so nothing has a cost against it."""
        limit = self.limit.get("iae") if self.linear.continuous.stable else None
        return iae / limit - 1 if iae is not None and limit else None

    def _retuned(self, period: float) -> Retuned | None:
        """With the terms that the loop has now. None where the rule does not fit."""
        gains = self.linear.process.gains
        kind = "pid" if gains.kd else "pi" if gains.ki else "p"
        try:
            proposal = propose(self.linear.at({self.loop: period}), Method(self.rule, kind))
            new = proposal.report(self.config.loop[self.loop].pid)
            scores = self._scores(period, retuning(self.loop, new.pid))
        except InputError as error:
            self.unfit = str(error)
            return None
        found = _performance(scores, self.linear.margins(period, proposal.gains))
        return {**found, "kc": new.kc, "ti": new.ti, "td": new.td, "form": new.form, "pid": new.pid}

    def _half_tick(self, period: float) -> Performance:
        """The rule of thumb: continuous control, with half a tick more dead time."""
        delay = min(period / 2, self.config.duration or 0.0)
        scores = self._mean(self._continuous(sampling.delayed(self.config, self.loop, delay), {}))
        return _performance(scores, self.linear.late(period / 2).margins())

    def _row(self, period: float) -> TickRow:
        periods = {self.loop: period}
        margins, scores = self.linear.every_margin(periods), self._scores(period, {})
        own = replace(margins[self.loop], stable=all(one.stable for one in margins.values()))
        iaes = self._any_timing(periods, {})
        mean = None if iaes is None else float(iaes.mean())
        worst = self._worst_cost(
            periods, self._any_timing(periods, self.quiet) if self.quiet else iaes
        )
        return {
            "tick": period,
            **_performance(scores, own),
            "retuned": self._retuned(period),
            "half_tick": self._half_tick(period),
            "any_timing": {"iae": mean, "cost": self._cost(mean)} if self.config.event else None,
            "worst_cost": worst,
            "objection": self._objection(margins, worst),
            **self._link_effect(period, scores["iae"]),
        }

    def _any_timing(self, periods: Periods, values: Mapping[str, object]) -> Array | None:
        run = self._sampled(periods, self.seeds[0], values)
        return sampling.iae_at_any_timing(run, self.loop, max(periods.values()), self.seeds)

    def _worst_cost(self, periods: Periods, iaes: Array | None) -> float | None:
        """A link's chance losses have no worst case, so over those it is the mean."""
        limit = self._calm_limit(tuple(periods)) if self.linear.continuous.stable else None
        if iaes is None or not limit:
            return None
        return float(iaes.mean() if len(self.seeds) > 1 else iaes.max()) / limit - 1

    @cached_property
    def _ms_limits(self) -> dict[str, float]:
        fast = self.linear.every_margin({self.loop: self.fine}) if self.linear.primaries else {}
        found = {**fast, self.loop: self.linear.continuous}
        return {name: max(FRAGILE_MS, MS_LEEWAY * one.ms) for name, one in found.items()}

    def _objection(self, margins: Mapping[str, Margins], cost: float | None) -> str | None:
        """Why a tick cannot be recommended."""
        if unstable := [name for name, one in margins.items() if not one.stable]:
            return f"{unstable[0]} is unstable"
        for name, one in margins.items():
            if one.ms > (limit := self._ms_limits.get(name, math.inf)):
                return f"{name} rings: its Ms is {one.ms:.3g}, over {limit:.3g}"
        if cost is not None and cost >= self.cost:
            return f"an upset just after a sample adds {cost:.1%} to the IAE of {self.loop}"
        return None

    def objection(self, periods: Periods) -> str | None:
        """To these ticks of several loops at once. A secondary's error counts only above it."""
        margins = self.linear.every_margin(periods)
        if (found := self._objection(margins, None)) or self.linear.primaries:
            return found
        iaes = self._any_timing(periods, self.quiet)
        return self._objection(margins, self._worst_cost(periods, iaes))

    def _link_effect(self, period: float, iae: float | None) -> LinkEffect:
        if not (self.link["jitter"] or self.link["delay"] or self.link["loss"]):
            return {}
        perfect = self._run(self.perfect, {self.loop: period}, self._timing(period))
        alone = self._mean(sampling.scores(perfect, self.loop))
        cost = iae / alone["iae"] - 1 if iae and alone["iae"] else None
        return {"without_link": alone, "link_cost": cost}

    def _default_periods(self, limit: float) -> list[float]:
        """Two decades of round numbers, up to the first unstable one; and the present tick."""
        edge = limit if 0 < limit < math.inf else 5 * self.linear.time_scale
        edge = min(edge, (self.config.duration or math.inf) / 3)
        rising = self.schedule.ticks(min(edge / 70, self.linear.time_scale / 10))
        periods = {next(rising)}
        while max(periods) <= edge:
            periods.add(next(rising))
        return sorted({p for p in periods if not math.isclose(p, self.period)} | {self.period})

    def _gap(self, rows: list[TickRow]) -> float | None:
        """A tick worth trying, between the last that is acceptable and the first that is not."""
        passed = acceptable(rows)
        if len(passed) == len(rows) or (first := rows[len(passed)]["tick"]) <= 4 * self.fine:
            return None
        faster = max(takewhile(partial(gt, first * 0.999), self.schedule.ticks(first / 20)))
        return faster if faster > 1.001 * max(passed, default=0.0) else None

    def report(self, periods: list[float] | None) -> LoopStudy:
        limit = self.linear.max_stable_period([*(periods or ()), self.period])
        rows = [self._row(period) for period in periods or self._default_periods(limit)]
        while not periods and limit and (gap := self._gap(rows)):
            insort(rows, self._row(gap), key=itemgetter("tick"))
        for row in rows:  # it may lie beyond a narrow band of unstable ticks
            if row["tick"] > limit > 0 and not row["objection"]:
                row["objection"] = f"{self.loop} is stable only up to {show_tick(limit)}"
        continuous = self.linear.continuous
        return LoopStudy(
            tick=self.period,
            duration=self.config.duration,
            max_stable_tick=limit,
            recommended_tick=max(acceptable(rows), default=None) if limit else None,
            reason="",
            noise=None,
            half_tick_max_stable_tick=2 * (continuous.delay_margin or 0.0),
            continuous=_performance(self._mean(self.limit), continuous),
            link=self.link if "without_link" in rows[0] else None,
            rows=rows,
            notes=[*self.notes, *self._remarks(rows)],
        )

    def _remarks(self, rows: list[TickRow]) -> Iterator[str]:
        if not self.linear.continuous.stable:
            yield "This tuning is unstable even with continuous control; see `softpid tune`."
        if not any(row["retuned"] for row in rows):
            yield f"The loop was not retuned by {self.rule}: {self.unfit}. Try another --rule."
        if self.link["jitter"] or self.link["loss"]:
            yield (
                f"Scores are means over {len(self.seeds)} seeds. Margins and the stable limit "
                "include the link's delay, but not its jitter or lost samples."
            )


def _performance(scores: TickScores, margins: Margins) -> Performance:
    return {
        "stable": bool(margins.stable),
        **scores,
        "gain_margin": margins.gain_margin if margins.stable else None,
        "phase_margin": margins.phase_margin if margins.stable else None,
        "delay_margin": margins.delay_margin if margins.stable else None,
        "ms": margins.ms if margins.stable else None,
    }
