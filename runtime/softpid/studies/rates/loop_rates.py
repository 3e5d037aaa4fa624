"""The sample-rate study of one loop: a row for each tick, and what follows from them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.lti.margins import Margins
from softpid.analysis.report import Report
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.config.model import Config
from softpid.errors import InputError
from softpid.studies.rates import sampling
from softpid.studies.rates.sampling import MARGINS, Linear, Scores, show_tick
from softpid.tuning.proposal import Method, propose
from softpid.tuning.tune import FRAGILE_MS

TEST_STEP = 0.05  # of the sensor's range
_ROUND = (1, 1.5, 2, 3, 5, 7)


class LoopRates:
    """One loop's study. The linear model and the continuous limit serve all of its rows."""

    def __init__(
        self, model: Model, loop: str, link: Mapping[str, Any], rule: str, repeats: int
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
        self.seeds = range(self.link["seed"], self.link["seed"] + (repeats if is_random else 1))

        perfect = sampling.on_its_own(model, loop).with_values({f"loop.{loop}.link": None})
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
        self.perfect = self._excited(perfect, [loop, *model.primaries(loop)])
        self.config = self._delayed(self.perfect)
        # Jitter and lost samples cost nothing in the limit, but a delay stays.
        self.limit = self._continuous(self.config)

    def _delayed(self, config: Config) -> Config:
        delay = self.link["delay"]
        return sampling.delayed(config, self.loop, delay) if delay else config

    def _excited(self, config: Config, chain: list[str]) -> Config:
        """A loop that nothing disturbs scores 0 at any tick, so it gets a setpoint step."""
        iae = self._continuous(config)["iae"]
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

    def _timing(self, period: float) -> dict[str, Any]:
        """A test step that fell on a sample would flatter every slow tick."""
        return sampling.later(self.config, period / 2) if self.has_test_step else {}

    def _continuous(self, config: Config) -> Scores:
        fast = sampling.sampled(config, self.loop, self.fine, self.fine)
        return sampling.scores(fast, self.loop)

    def _sampled(self, period: float, seed: int, values: Mapping[str, Any]) -> Config:
        link = {key: self.link[key] for key in ("jitter", "loss") if self.link[key]}
        link |= {"seed": seed} if link else {}
        changes = {f"loop.{self.loop}.link.{key}": value for key, value in link.items()}
        return sampling.sampled(self.config, self.loop, period, self.fine, changes | dict(values))

    def _scores(self, period: float, values: Mapping[str, Any]) -> Scores:
        values = self._timing(period) | dict(values)
        runs = (self._sampled(period, seed, values) for seed in self.seeds)
        return sampling.mean([sampling.scores(config, self.loop) for config in runs])

    def _any_timing(self, period: float) -> Scores | None:
        if not self.config.event:
            return None
        config = self._sampled(period, self.seeds[0], {})
        iae = sampling.iae_at_any_timing(config, self.loop, period, self.seeds)
        return self._costed({"iae": iae})

    def _costed(self, scores: Scores) -> Scores:
        """An unstable continuous loop is no yardstick, so nothing has a cost against it."""
        iae, limit = scores["iae"], self.limit["iae"] if self.linear.continuous.stable else None
        return scores | {"cost": iae / limit - 1 if iae is not None and limit else None}

    def _cells(self, scores: Scores, margins: Margins) -> dict[str, Any]:
        found = {key: getattr(margins, key) if margins.stable else None for key in MARGINS}
        return {"stable": bool(margins.stable), **self._costed(scores), **found}

    def _retuned(self, period: float) -> dict[str, Any] | None:
        """With the terms that the loop has now. None where the rule does not fit."""
        gains, path = self.linear.process.gains, f"loop.{self.loop}"
        kind = "pid" if gains.kd else "pi" if gains.ki else "p"
        try:
            proposal = propose(self.linear.at(period), Method(self.rule, kind))
            tuning = proposal.keys(self.config.loop[self.loop].pid)
            table = dict.fromkeys((*STANDARD, *PARALLEL, "form", "action"))
            values = {f"{path}.pid.{key}": None for key in table if key not in tuning["pid"]}
            values |= {f"{path}.pid.{key}": value for key, value in tuning["pid"].items()}
            scores = self._scores(period, values | {f"{path}.schedule": None})
        except InputError as error:
            self.unfit = str(error)
            return None
        cells = self._cells(scores, self.linear.margins(period, proposal.gains))
        return cells | {key: tuning[key] for key in ("kc", "ti", "td", "form", "pid")}

    def _half_tick(self, period: float) -> dict[str, Any]:
        """The rule of thumb: continuous control, with half a tick more dead time."""
        late = sampling.delayed(
            self.config, self.loop, min(period / 2, self.config.duration or 0.0)
        )
        scores = self._continuous(late)
        return self._cells(scores, self.linear.at(None, period / 2).margins())

    def _row(self, period: float) -> Report:
        margins = self.linear.margins(period)
        if period > self.simulated_limit:
            margins = replace(margins, stable=False)
        row = Report(
            tick=period,
            **self._cells(self._scores(period, {}), margins),
            retuned=self._retuned(period),
            half_tick=self._half_tick(period),
            any_timing=self._any_timing(period),
        )
        if self.link["jitter"] or self.link["delay"] or self.link["loss"]:
            timing = self._timing(period)
            perfect = sampling.sampled(self.perfect, self.loop, period, self.fine, timing)
            alone = sampling.scores(perfect, self.loop)
            row["without_link"] = self._costed(alone)
            row["link_cost"] = (
                row["iae"] / alone["iae"] - 1 if row["iae"] and alone["iae"] else None
            )
        return row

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

    def report(self, periods: list[float] | None, cost: float) -> Report:
        def affordable(row: Report) -> bool:
            return row["stable"] and row["cost"] is not None and row["cost"] < cost

        self.unfit = ""
        limit = self._stable_limit()
        rows = [self._row(period) for period in periods or self._default_periods(limit)]
        while not periods and limit and not affordable(rows[0]) and rows[0]["tick"] > 4 * self.fine:
            rows.insert(0, self._row(next(_round_numbers(rows[0]["tick"] / 2))))
        # A slower tick may score well again, by the luck of sampling just after an upset.
        chosen = [None, *takewhile(affordable, rows)][-1]
        continuous = self.linear.continuous
        return Report(
            tick=self.period,
            duration=self.config.duration,
            max_stable_tick=limit,
            recommended_tick=chosen and chosen["tick"],
            half_tick_max_stable_tick=2 * (continuous.delay_margin or 0.0),
            continuous=self._cells(self.limit, continuous),
            link=self.link if "without_link" in rows[0] else None,
            rows=rows,
            notes=[*self.notes, *self._remarks(rows, chosen, cost)],
        )

    def _remarks(self, rows: list[Report], chosen: Report | None, cost: float) -> Iterator[str]:
        if not self.linear.continuous.stable:
            yield "This tuning is unstable even with continuous control; see `softpid tune`."
        if chosen and (mean := (chosen["any_timing"] or {}).get("cost") or 0.0) >= cost:
            fair = [*takewhile(lambda row: (row["any_timing"]["cost"] or 0.0) < cost, rows)]
            yield (
                f"At {show_tick(chosen['tick'])} the events happen to fall well between the "
                f"samples. For upsets that may come at any time it costs {mean:.1%}"
                + (f"; take {show_tick(fair[-1]['tick'])} for those." if fair else ".")
            )
        if chosen and chosen["ms"] > FRAGILE_MS:
            robust = [*takewhile(lambda row: row["ms"] <= FRAGILE_MS, rows)]
            yield (
                f"At {show_tick(chosen['tick'])} Ms is {chosen['ms']:.3g}, so the loop rings "
                "and a small change in the plant can upset it"
                + (
                    f"; {show_tick(robust[-1]['tick'])} keeps Ms under {FRAGILE_MS:g}."
                    if robust
                    else "."
                )
            )
        if not any(row["retuned"] for row in rows):
            yield f"The loop was not retuned by {self.rule}: {self.unfit}. Try another --rule."
        if self.link["jitter"] or self.link["loss"]:
            yield (
                f"Scores are means over {len(self.seeds)} seeds. Margins and the stable limit "
                "include the link's delay, but not its jitter or lost samples."
            )


def _round_numbers(lowest: float) -> Iterator[float]:
    for power in range(math.floor(math.log10(lowest)), 300):
        numbers = (float(f"{digit}e{power}") for digit in _ROUND)
        yield from (number for number in numbers if number >= lowest)
