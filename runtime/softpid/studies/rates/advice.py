"""From the studies of single loops to one recommendation, with its reason."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

from softpid.analysis.loops.linear_config import Model
from softpid.studies.rates.loop_rates import LoopRates
from softpid.studies.rates.loop_study import LoopStudy, acceptable, show_tick
from softpid.studies.rates.schedule import Periods, Schedule
from softpid.tuning import noise
from softpid.tuning.tuned import NoiseTravel

_AVERAGED = " Faster samples would average the noise out: counting it, the IAE is {:.0%} higher."
_MOST_MIXED = 3  # loops that act on each other; more get one tick between them


def recommend(
    model: Model, studies: Mapping[str, LoopRates], loops: Mapping[str, LoopStudy]
) -> dict[str, float]:
    """Fill in each loop's tick, reason and noise, and return the values to set."""
    for found in loops.values():
        found["reason"] = _reason(found)
    for names in _coupled(studies):
        if all(loops[name]["recommended_tick"] for name in names):
            _settle([studies[name] for name in names], loops)
    periods = {name: tick for name, found in loops.items() if (tick := found["recommended_tick"])}
    settings = Schedule(model.config).settings(periods) if periods else {}
    for name in periods:
        study, part = studies[name], model.parts[name]
        if study.quiet:
            scan = _common(model, periods)
            ticks = {f"loop.{n}.every": periods.get(n, model.period(n)) for n in part.loops}
            config = part.cut_from(part.config).with_values({"tick": scan, **ticks})
            process, final = study.linear.at(periods), model.final(name, part.loops)
            travel = noise.noise_travel(config, name, final, process, process.gains)
            if travel:
                loops[name]["noise"] = travel
                loops[name]["reason"] += _of_noise(loops[name], travel)
    return settings


def _of_noise(loop: LoopStudy, travel: NoiseTravel) -> str:
    tick = loop["recommended_tick"] or 0.0
    text = " " + noise.advice(travel, f"At {show_tick(tick)}, noise")
    costs = [row["cost"] for row in loop["rows"] if row["tick"] == tick and row["cost"]]
    return text + "".join(_AVERAGED.format(cost) for cost in costs if cost > 0.1)


def _common(model: Model, periods: Periods) -> float:
    """A scan that all loops keep time with, even at ticks that the user listed."""
    scan = Schedule(model.config).scan(periods)
    every = [periods.get(name, model.period(name)) for name in model.config.loop]
    parts = (n for n in range(1, 1001) if all(_divides(scan / n, one) for one in every))
    return scan / next(parts, 1)


def _reason(loop: LoopStudy) -> str:
    rows, tick = loop["rows"], loop["recommended_tick"]
    if not loop["max_stable_tick"]:
        return "No tick helps; retune it."
    slower = next((row for row in rows if row["objection"]), None)
    if slower is None:
        return f"{show_tick(tick or 0.0)} is the slowest tick that was studied."
    fault = f"{show_tick(slower['tick'])} {slower['objection']}"
    return f"At {fault}." if tick else f"Even at {fault}; list faster ones with --ticks."


def _coupled(studies: Mapping[str, LoopRates]) -> list[list[str]]:
    groups: list[set[str]] = []
    for name, study in studies.items():
        group = {name, *study.linear.primaries, *study.linear.process.loops} & studies.keys()
        groups = [
            *(g for g in groups if not g & group),
            group.union(*(g for g in groups if g & group)),
        ]
    return [[name for name in studies if name in group] for group in groups if len(group) > 1]


def _settle(studies: Sequence[LoopRates], loops: Mapping[str, LoopStudy]) -> None:
    """Each tick was judged with the other loops as they are, so judge them all at once."""
    least, refused = 0.0, ""
    chosen: Periods = {}
    for periods in sorted(_choices(studies, loops), key=_load):
        if _load(periods) >= least:
            objection = next(filter(None, (study.objection(periods) for study in studies)), None)
            if not objection:
                chosen = periods
                break
            ticks = " and ".join(f"{name} at {show_tick(tick)}" for name, tick in periods.items())
            least, refused = 1.2 * _load(periods), f"With {ticks}, {objection}."
    for study in studies:
        found = loops[study.loop]
        if chosen.get(study.loop) != found["recommended_tick"]:
            found["recommended_tick"] = chosen.get(study.loop)
            found["reason"] = refused or "It must keep in step with the loops that it acts on."


def _load(periods: Periods) -> float:
    return sum(1 / period for period in periods.values())


def _choices(studies: Sequence[LoopRates], loops: Mapping[str, LoopStudy]) -> Iterator[Periods]:
    """Ticks that keep in step, with no secondary slower than its primary."""
    ticks = {study.loop: acceptable(loops[study.loop]["rows"]) for study in studies}
    if len(ticks) > _MOST_MIXED:
        slowest = min(map(max, ticks.values()))
        every = {tick for own in ticks.values() for tick in own if tick <= slowest}
        yield from (dict.fromkeys(ticks, tick) for tick in every)
        return
    # A loop that accepts a tick accepts any faster one.
    offered = {tick for own in ticks.values() for tick in own}
    above = [(s.loop, name) for s in studies for name in s.linear.primaries if name in ticks]
    for choice in product(*(sorted(t for t in offered if t <= max(own)) for own in ticks.values())):
        periods = dict(zip(ticks, choice, strict=True))
        in_step = all(_divides(*pair) for pair in combinations(sorted(choice), 2))
        if in_step and all(periods[inner] <= periods[outer] for inner, outer in above):
            yield periods


def _divides(short: float, long: float) -> bool:
    return math.isclose(long / short, round(long / short), rel_tol=1e-9)
