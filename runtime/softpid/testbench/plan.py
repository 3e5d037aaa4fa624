"""From a config's scenarios to runs that can be judged. All bad input is refused here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from softpid.blocks.keys import SignalName, number, seconds
from softpid.config import paths
from softpid.config.model import Config
from softpid.config.scenarios import Expectation, Scenario
from softpid.config.ticks import last_tick
from softpid.engine.building.evaluate import uncompiled
from softpid.engine.llvm.event_table import due_at
from softpid.engine.machine import Machine
from softpid.engine.scores import SCORES
from softpid.errors import InputError, nearest, placed, show_duration
from softpid.simulation.plots import MAX_LOOPS
from softpid.simulation.simulate import check_trace
from softpid.simulation.step_watcher import StepWatcher

STEP_MEASURES = ("overshoot", "decay_ratio", "rise_time", "response_time", "period", "offset")
FRACTIONS = ("overshoot", "decay_ratio")
TIMES = ("rise_time", "response_time", "period", "time_saturated")


@dataclass(frozen=True)
class Check:
    """An expectation, with its names and limits worked out."""

    subject: SignalName  # a signal or, with `is_score`, a loop and its measure
    is_score: bool
    first: int  # the ticks of its window, both included
    last: int
    low: float
    high: float
    near: float | SignalName | None
    within: float
    once: bool
    steps: tuple[tuple[int, int], ...] = ()  # of a step measure: the first and last tick of each

    def shown(self, value: float, digits: int = 6) -> str:
        measure = self.subject.port if self.is_score else ""
        if measure in FRACTIONS:
            return f"{100 * value:.{digits}g}%"
        return f"{value:.{digits}g}" + (" s" if measure in TIMES else "")

    def text(self, config: Config) -> str:
        limits = [f"at least {self.shown(self.low)}"] if self.low > -math.inf else []
        limits += [f"at most {self.shown(self.high)}"] if self.high < math.inf else []
        if self.near is not None:
            middle = self.near if isinstance(self.near, str) else self.shown(self.near)
            limits.append(f"within {self.shown(self.within)} of {middle}")
        window = " once" if self.once else ""
        window += f" from {show_duration(self.first * config.tick)}" if self.first else ""
        window += (
            f" to {show_duration(self.last * config.tick)}" if self.last < config.ticks else ""
        )
        return f"{self.subject} {' and '.join(limits)}{window}"


@dataclass
class Plan:
    name: str
    description: str
    config: Config
    checks: list[Check] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def signals(self) -> list[SignalName]:
        """Those that are judged or plotted."""
        loops = list(self.config.scored)
        names = [f"{k}.{port}" for k in loops[:MAX_LOOPS] for port in ("pv", "sp", "out")]
        names += [f"{k}.pv" for k in loops]
        names += [*self.config.input, *(output.source for output in self.config.output.values())]
        names += [s for k in self.config.external.values() for s in (k.pv, k.out)]
        for check in self.checks:
            if check.is_score:
                names += [f"{check.subject.block}.{port}" for port in ("pv", "out")]
            else:
                names += [n for n in (check.subject, check.near) if isinstance(n, str)]
        return [*map(SignalName, dict.fromkeys(names))]


def plans(config: Config, only: Sequence[str] = ()) -> list[Plan]:
    try:
        return [*_plans(config, only)]
    except InputError as error:
        raise InputError(placed(config.source, error)) from None


def _plans(config: Config, only: Sequence[str]) -> Iterator[Plan]:
    by_name: dict[str, Scenario] = {}
    for scenario in config.scenario:
        if by_name.setdefault(scenario.name, scenario) is not scenario:
            raise InputError(f"scenario {scenario.name!r}: two have that name; rename one")
    chosen = set()
    for wanted in only:
        if (name := paths.match(wanted, by_name)) is None:
            raise InputError(f"there is no scenario {wanted[:80]!r}; {nearest(wanted, by_name)}")
        chosen.add(name)
    if not by_name:
        raise InputError("there is nothing to test; add a [[scenario]] with a name and expect")
    document = config.to_dict()
    del document["scenario"]
    base = Config.from_dict(document, folder=config.folder)
    for name in (name for name in by_name if name in chosen or not only):
        try:
            yield _plan(base, by_name[name])
        except InputError as error:
            raise InputError(f"scenario {name!r}: {error}") from None


def _plan(base: Config, scenario: Scenario) -> Plan:
    config = base.with_values(scenario.set) if scenario.set else base
    if not (duration := scenario.duration or config.duration):
        raise InputError('it has no duration; add one, as in duration = "30 min"')
    # Its own come first, so that a message numbers them as the scenario does.
    events = paths.plain([*scenario.event, *config.event])
    own = len(scenario.event)
    try:
        config = config.with_values({"duration": duration, "event": events[own:] + events[:own]})
    except InputError:
        config.with_values({"duration": duration, "event": events})
        raise
    if not config.ticks:
        raise InputError(f"duration: it is less than the tick, {show_duration(config.tick)}")
    for index, event in enumerate(scenario.event):
        if _first_tick(event.at, config) > config.ticks:
            raise InputError(f"event.{index}: it comes after {_end(config)}")
    with uncompiled():
        steps = StepWatcher(Machine(config, record=())).windows
    plan = Plan(scenario.name, scenario.description, config)
    for index, expectation in enumerate(scenario.expect):
        try:
            check = _check(expectation, config)
            if check.is_score and check.subject.port in STEP_MEASURES:
                spans = (step.ticks for step in steps if step.loop == check.subject.block)
                check = _with_steps(check, [(int(ticks[0]), int(ticks[-1])) for ticks in spans])
        except ValueError as error:
            raise InputError(f"expect.{index}: {error}") from None
        plan.checks.append(check)
        plan.warnings += [
            f"expect.{index}: {doubt}" for doubt in _doubts(expectation, check, config)
        ]
    if not plan.checks:
        plan.warnings.append("it expects nothing, so any controller passes it")
    check_trace(config, 2 * plan.signals)
    return plan


def _first_tick(time: float, config: Config) -> int:
    return math.ceil(due_at(time / config.tick))


def _end(config: Config) -> str:
    return f"the scenario's end at {show_duration(config.ticks * config.tick)}; lengthen duration"


def _check(given: Expectation, config: Config) -> Check:
    subject = _score(given.score, config) if given.score else config.signal(given.signal or "")
    measure = subject.port if given.score else ""
    if measure in SCORES and not (
        given.start is None and given.to is None and given.when == "always"
    ):
        raise InputError(f"{measure} covers the whole scenario; leave out from, to and when")
    first, last = _first_tick(given.start or 0.0, config), config.ticks
    if first > last:
        raise InputError(f"from: it comes after {_end(config)}")
    if given.to is not None:
        last = min(last, int(last_tick(given.to, config.tick)))
    if first > last:
        tick = show_duration(config.tick)
        raise InputError(f"no tick of {tick} lies between from and to; widen the window")

    def limit(key: str, absent: float) -> float:
        try:
            return absent if (value := getattr(given, key)) is None else _number(value, measure)
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None

    low, high, within = limit("min", -math.inf), limit("max", math.inf), limit("within", 0.0)
    near: float | SignalName | None = None
    try:
        near = None if given.near is None else limit("near", 0.0)
    except InputError:
        if measure:
            raise
        near = config.signal(str(given.near))
    if near == subject:
        raise InputError(f"near: {subject} is always near itself; name another signal")
    apart = isinstance(near, float) and (near + within < low or near - within > high)
    if low > high or within < 0 or apart:
        raise InputError("no value can meet these limits; check their order and signs")
    return Check(subject, bool(measure), first, last, low, high, near, within, given.when == "once")


def _score(name: str, config: Config) -> SignalName:
    wanted, measures = SignalName(name.strip()), (*SCORES, *STEP_MEASURES)
    loop, measure = paths.match(wanted.block, config.scored), paths.match(wanted.port, measures)
    if loop is None or measure is None:
        loops = [loop] if loop else list(config.scored)[:20]
        hint = nearest(name, [f"{k}.{measure}" for k in loops for measure in measures])
        hint = hint if loops else "only a [loop] or an [external] has scores"
        raise InputError(f"unknown score {name[:80]!r}; {hint}")
    return SignalName(f"{loop}.{measure}")


def _number(value: float | str, measure: str) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        if measure not in FRACTIONS:
            raise ValueError("must be a number in the signal's own unit, without %")
        return number(value.strip()[:-1]) / 100
    return seconds(value) if measure in TIMES else number(value)


def _with_steps(check: Check, spans: Sequence[tuple[int, int]]) -> Check:
    if not (steps := tuple(span for span in spans if check.first <= span[0] <= check.last)):
        raise InputError(
            f"{check.subject} needs a step of the setpoint, and none begins in its window; make "
            "one with an event on a loop's setpoint, or on the value block that is the setpoint"
        )
    return replace(check, steps=steps)


def _doubts(given: Expectation, check: Check, config: Config) -> Iterator[str]:
    if given.to is not None and last_tick(given.to, config.tick) > config.ticks:
        yield f"to: it is judged only up to {_end(config)}"
    is_fraction = check.is_score and check.subject.port in FRACTIONS
    if is_fraction and isinstance(given.max, float) and given.max >= 1:
        yield f'max = {given.max:g} allows {check.shown(given.max)}; you may mean "{given.max:g}%"'
