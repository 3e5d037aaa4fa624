"""The sample-rate study of one loop: a row for each tick, and what follows from them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Literal

import numpy as np

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.lti.margins import Margins
from softpid.config.model import Config
from softpid.errors import InputError
from softpid.studies.rates import sampling
from softpid.studies.rates.loop_study import (
    LinkEffect,
    LinkKey,
    LoopStudy,
    Performance,
    Retuned,
    TickRow,
    TickScores,
    show_tick,
)
from softpid.studies.rates.sampling import Linear
from softpid.tuning.proposal import Method, propose
from softpid.tuning.tune import FRAGILE_MS
from softpid.tuning.writing import retuning

TEST_STEP = 0.05  # of the sensor's range
_ROUND = (1, 1.5, 2, 3, 5, 7)


class LoopRates:
    """One loop's study. The linear model and the continuous limit serve all of its rows."""

    def __init__(
        self, model: Model, loop: str, link: Mapping[LinkKey, float | None], rule: str, repeats: int
    ) -> None:
        keys = model.config.loop[loop]
        if keys.mode != "auto":
            raise NoModelError(f"loop.{loop} is not in auto, so its tick does not matter")
        switched = any(c.block == loop and c.key == "track" for c in model.config.changes)
        if isinstance(keys.track, float) and keys.track and not switched:
            raise NoModelError(f"loop.{loop} always tracks, so its tick does not matter")
        model.parts[loop].check(loop)
        self.loop, self.rule, self.period = loop, rule, model.period(loop)
        self.notes = [note for note in model.notes(loop) if "link" not in note]
        given = keys.link.model_dump() if keys.link else {}
        self.link = {k: given.get(k) or 0 if v is None else v for k, v in link.items()}
        is_random = self.link["jitter"] or self.link["loss"]
        seed = int(self.link["seed"])
        self.seeds = range(seed, seed + (repeats if is_random else 1))

        perfect = model.parts[loop].cut_from(model.config).with_values({f"loop.{loop}.link": None})
        self.linear = Linear(self._delayed(perfect), loop)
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
        self.has_test_step, self.simulated_limit = False, math.inf
        self.unfit = ""  # why the rule last gave no tuning
        self.perfect = self._excited(perfect, [loop, *model.primaries(loop)])
        self.config = self._delayed(self.perfect)
        # Jitter and lost samples cost nothing in the limit, but a delay stays.
        self.limit = self._continuous(self.config)

    def _delayed(self, config: Config) -> Config:
        delay = self.link["delay"]
        return sampling.delayed(config, self.loop, delay) if delay else config

    def _excited(self, config: Config, chain: list[str]) -> Config:
        """A loop that nothing disturbs scores 0 at any tick, so it gets a setpoint step."""
        iae = self._continuous(config).get("iae")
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

    def _continuous(self, config: Config) -> dict[str, float]:
        fast = sampling.sampled(config, self.loop, self.fine, self.fine, {})
        return sampling.scores(fast, self.loop)

    def _sampled(self, period: float, seed: int, values: Mapping[str, object]) -> Config:
        link = {str(key): v for key, v in self.link.items() if v and key in ("jitter", "loss")}
        link |= {"seed": seed} if link else {}
        changes = {f"loop.{self.loop}.link.{key}": value for key, value in link.items()}
        return sampling.sampled(self.config, self.loop, period, self.fine, {**changes, **values})

    def _scores(self, period: float, values: Mapping[str, object]) -> TickScores:
        values = {**self._timing(period), **values}
        runs = (self._sampled(period, seed, values) for seed in self.seeds)
        return self._mean(*(sampling.scores(config, self.loop) for config in runs))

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
            proposal = propose(self.linear.at(period), Method(self.rule, kind))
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
        scores = self._mean(self._continuous(sampling.delayed(self.config, self.loop, delay)))
        return _performance(scores, self.linear.at(None, period / 2).margins())

    def _row(self, period: float) -> TickRow:
        margins = self.linear.margins(period)
        if period > self.simulated_limit:
            margins = replace(margins, stable=False)
        scores = self._scores(period, {})
        return {
            "tick": period,
            **_performance(scores, margins),
            "retuned": self._retuned(period),
            "half_tick": self._half_tick(period),
            "any_timing": self._any_timing(period) if self.config.event else None,
            **self._link_effect(period, scores["iae"]),
        }

    def _any_timing(self, period: float) -> dict[Literal["iae", "cost"], float | None]:
        config = self._sampled(period, self.seeds[0], {})
        iae = sampling.iae_at_any_timing(config, self.loop, period, self.seeds)
        return {"iae": iae, "cost": self._cost(iae)}

    def _link_effect(self, period: float, iae: float | None) -> LinkEffect:
        if not (self.link["jitter"] or self.link["delay"] or self.link["loss"]):
            return {}
        perfect = sampling.sampled(self.perfect, self.loop, period, self.fine, self._timing(period))
        alone = self._mean(sampling.scores(perfect, self.loop))
        cost = iae / alone["iae"] - 1 if iae and alone["iae"] else None
        return {"without_link": alone, "link_cost": cost}

    def _stable_limit(self) -> float:
        """The model has feedforward act between samples too, which flatters a slow decoupler."""
        limit = self.linear.max_stable_period()
        decoupled = self.linear.process.others and self.config.loop[self.loop].feedforward
        if decoupled and 0 < limit < math.inf:
            self.simulated_limit = sampling.simulated_limit(self.config, self.loop, limit)
        if self.simulated_limit < limit:
            self.notes.append(
                "The stable limit was found by simulation. The margins take the feedforward as "
                "continuous, so they are too good at slow ticks."
            )
        return min(limit, self.simulated_limit)

    def _default_periods(self, limit: float) -> list[float]:
        """Two decades of round numbers, up to the first unstable one; and the present tick."""
        edge = limit if 0 < limit < math.inf else 5 * self.linear.time_scale
        edge = min(edge, (self.config.duration or math.inf) / 3)
        lowest = min(edge / 70, self.linear.time_scale / 10)
        rising = _round_numbers(lowest)
        periods = {next(rising)}
        while max(periods) <= edge:
            periods.add(next(rising))
        return sorted({p for p in periods if not math.isclose(p, self.period)} | {self.period})

    def report(self, periods: list[float] | None, cost: float) -> LoopStudy:
        def affordable(row: TickRow) -> bool:
            return row["stable"] and row["cost"] is not None and row["cost"] < cost

        limit = self._stable_limit()
        rows = [self._row(period) for period in periods or self._default_periods(limit)]
        while not periods and limit and not affordable(rows[0]) and rows[0]["tick"] > 4 * self.fine:
            rows.insert(0, self._row(next(_round_numbers(rows[0]["tick"] / 2))))
        # A slower tick may score well again, by the luck of sampling just after an upset.
        chosen = [None, *takewhile(affordable, rows)][-1]
        continuous = self.linear.continuous
        return LoopStudy(
            tick=self.period,
            duration=self.config.duration,
            max_stable_tick=limit,
            recommended_tick=chosen["tick"] if chosen else None,
            half_tick_max_stable_tick=2 * (continuous.delay_margin or 0.0),
            continuous=_performance(self._mean(self.limit), continuous),
            link=self.link if "without_link" in rows[0] else None,
            rows=rows,
            notes=[*self.notes, *self._remarks(rows, chosen, cost)],
        )

    def _remarks(self, rows: list[TickRow], chosen: TickRow | None, cost: float) -> Iterator[str]:
        if not self.linear.continuous.stable:
            yield "This tuning is unstable even with continuous control; see `softpid tune`."
        if chosen and (mean := _cost_at_any_timing(chosen)) >= cost:
            fair = [*takewhile(lambda row: _cost_at_any_timing(row) < cost, rows)]
            yield (
                f"At {show_tick(chosen['tick'])} the events happen to fall well between the "
                f"samples. For upsets that may come at any time it costs {mean:.1%}"
                + (f"; take {show_tick(fair[-1]['tick'])} for those." if fair else ".")
            )
        if chosen and (chosen["ms"] or 0.0) > FRAGILE_MS:
            robust = [*takewhile(lambda row: (row["ms"] or 0.0) <= FRAGILE_MS, rows)]
            tick = show_tick(robust[-1]["tick"]) if robust else ""
            yield (
                f"At {show_tick(chosen['tick'])} Ms is {chosen['ms']:.3g}, so the loop rings "
                "and a small change in the plant can upset it"
                + (f"; {tick} keeps Ms under {FRAGILE_MS:g}." if robust else ".")
            )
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


def _cost_at_any_timing(row: TickRow) -> float:
    return (row["any_timing"] or {}).get("cost") or 0.0


def _round_numbers(lowest: float) -> Iterator[float]:
    for power in range(math.floor(math.log10(lowest)), 300):
        numbers = (float(f"{digit}e{power}") for digit in _ROUND)
        yield from (number for number in numbers if number >= lowest)
