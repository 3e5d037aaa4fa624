"""Check a sweep before it starts, and sort its runs into those that can share a machine."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from softpid.blocks.tables import lookup
from softpid.config import paths
from softpid.config.model import SECTIONS, Config
from softpid.config.ticks import last_tick
from softpid.engine.machine import spelled
from softpid.errors import InputError
from softpid.graph.arrays import Array, Indices, Lanes
from softpid.studies.sweep.space import TAILS, Axis, AxisValues, Random, Space, read_axis
from softpid_plants.transfer import Transfer

MAX_PATHS = 100
MAX_RUNS = 10**8
_MOST_CORNERS = 5  # paths of one block whose extremes are tried in every combination
_CLOCKS = ("tick", "duration")

Values = Mapping[str, Array]


@dataclass(frozen=True)
class Plan:
    """All that a worker needs, besides the values of its runs."""

    config: Config
    structural: tuple[str, ...] = ()  # paths that no two lanes may differ in

    def alike(self, values: Values) -> Iterator[Indices]:
        """The positions of runs that build alike, and are of about the same length."""
        marks = [
            v if path in self.structural else np.sign(v)  # a lag of zero is no lag at all
            for path, v in values.items()
        ]
        if any(clock in values for clock in _CLOCKS):
            marks.append(np.asarray(horizon(self.config, values)))
        events = self.config.event
        times = [values.get(f"event.{i}.at", event.at) for i, event in enumerate(events)]
        for i in (i for i, time in enumerate(times) if np.ndim(time)):
            rivals = (j for j, event in enumerate(events) if event.set == events[i].set)
            marks += [np.sign(times[i] - times[j]) for j in rivals]
        uneven = [mark for mark in marks if mark.min() < mark.max()]
        if not uneven:
            yield np.arange(len(marks[0]))
            return
        order = np.lexsort(uneven)
        changes = np.diff(np.array(uneven)[:, order]).any(axis=0)
        yield from np.split(order, np.flatnonzero(changes) + 1)


def effort(config: Config) -> int:
    """The rough cost of a tick, with a loop on a linear plant as 1."""
    stepped = sum(not isinstance(plant, Transfer) for plant in config.plant.values())
    valves = [*config.valve.values(), *(loop.valve for loop in config.loop.values())]
    curved = sum(valve.trim != "linear" or bool(valve.stroke_time) for valve in valves)
    return len(config.loop) + 20 * stepped + 100 * curved


def last_ticks(config: Config, values: Values) -> Lanes:
    duration = values.get("duration", config.duration or 0.0)
    return last_tick(duration, values.get("tick", config.tick))


def horizon(config: Config, values: Values) -> Lanes:
    """A run's length in ticks, rounded up where lengths differ. It never depends on other runs."""
    last = last_ticks(config, values)
    return np.ceil(1.5 ** np.ceil(np.log(last + 1) / np.log(1.5))) if np.ndim(last) else last


def prepare(
    config: Config, vary: Mapping[str, AxisValues], samples: int | None, seed: int
) -> tuple[Plan, Space]:
    if not vary:
        raise InputError("nothing to vary; give one, as in --vary loop.TIC101.pid.kc=1:10:20")
    if len(vary) > MAX_PATHS:
        raise InputError(f"{len(vary)} paths to vary is above the limit of {MAX_PATHS}")
    if not config.scored:
        raise InputError(f"{config.source or 'config'}: there is no loop to score; add one")
    axes: dict[str, Axis] = {}
    for written, given in vary.items():
        path = _path(config, written)
        if path in axes:
            raise InputError(f"{path}: it is varied twice; keep one")
        try:
            axes[path], has_units = read_axis(given)
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: {error}") from None
        if has_units:
            _check_is_duration(config, path, axes[path])
    space = Space(axes, samples, seed)
    if space.runs > MAX_RUNS:
        raise InputError(f"{space.size()} is above the limit of {MAX_RUNS:,}; take fewer values")

    checked = _check_extremes(config, axes)
    kinds = {path: type(_value(checked, path)) for path in axes}
    for path, kind in kinds.items():
        if kind not in (int, float):
            raise InputError(f"{path}: only a number can be varied; set others with --set")
        if kind is int or path.endswith(".every") or path == "tick":
            _check_each(config, space, path, kind)
    whole = [path for path, kind in kinds.items() if kind is int and not path.endswith("seed")]
    _ = checked.ticks  # there must be a duration
    return Plan(config, (*whole, *(["tolerance"] if "tolerance" in axes else []))), space


def _path(config: Config, written: str) -> str:
    parts = paths.split(written)
    plant = config.plant.get(paths.match(parts[1], config.plant) or "") if parts[1:] else None
    hint = ""
    if parts[0].lower() == "plant" and isinstance(plant, Transfer):
        hint = (
            ". To vary a dead time, gain or lag, name it in the plant's table, as in "
            'constants = { theta = 20 } and paths = { u = "exp(-theta*s)/(50s+1)" }, '
            f"and vary plant.{parts[1]}.constants.theta"
        )
    try:
        path = spelled(config, written)
    except InputError as error:
        raise InputError(f"{error}{hint}".replace("?.", "?")) from None
    section, *rest = path.split(".")
    if hint and rest[1:2] == ["paths"]:
        raise InputError(f"{path}: a transfer function is text{hint}")
    if section not in (*SECTIONS, *_CLOCKS, "tolerance", "event"):
        raise InputError(f"{path}: a simulation does not depend on it; vary another path")
    return path


def _value(config: Config, path: str) -> object:
    if path.startswith("event.") and path.endswith(".to"):
        changes = [c for c in config.changes if c.event == int(path.split(".")[1])]
        return float(changes[0].value) if isinstance(changes[0].value, int) else changes[0].value
    return lookup(config, path)


def _check_is_duration(config: Config, path: str, axis: Axis) -> None:
    """A constant may be in minutes, so "2 min" must not quietly become 120."""
    value = axis.extremes[1]
    _with(config, {path: value}, {path: axis})
    try:
        config.with_values({path: f"{value!r} s"})
    except InputError:
        raise InputError(f"{path}: it is a plain number; leave the unit out") from None


def _check_extremes(config: Config, axes: Mapping[str, Axis]) -> Config:
    """A config's bounds are convex, so what holds at a block's corners holds between them."""
    by_block = defaultdict(list)
    for path in axes:
        by_block[path.split(".")[1] if path.split(".")[0] in SECTIONS else ""].append(path)
    lows, highs = ({path: axis.extremes[end] for path, axis in axes.items()} for end in (0, 1))
    corners = [lows, highs]
    for names in by_block.values():
        if len(names) <= _MOST_CORNERS:
            ends = product(*(axes[name].extremes for name in names))
            corners += [lows | dict(zip(names, end, strict=True)) for end in ends]
        else:
            for name in names:
                corners += [lows | {name: highs[name]}, highs | {name: lows[name]}]
    distinct = {tuple(corner.values()): corner for corner in corners}
    checked = {key: _with(config, corner, axes) for key, corner in distinct.items()}
    return checked[tuple(highs.values())]


def _check_each(config: Config, space: Space, path: str, kind: type) -> None:
    """Whole numbers, and periods that are multiples of the tick, can fail between the extremes."""
    axis = space.axes[path]
    periods = [f"loop.{name}.every" for name in config.loop]
    periods = [p for p in periods if path in (p, "tick") and (p in space.axes or lookup(config, p))]
    if kind is not int and not periods:
        return
    if isinstance(axis, Random):
        need = "whole numbers" if kind is int else "periods that are multiples of the tick"
        raise InputError(f"{path}: random draws would not give {need}; use START:STOP:COUNT")
    for start in range(0, space.points, 2**20):
        values = space.values(start, min(start + 2**20, space.points))
        tick = values.get("tick", config.tick)
        wholes = [values.get(period, lookup(config, period)) / tick for period in periods]
        for whole in wholes or [values[path]]:
            for run in np.flatnonzero(np.abs(whole - np.round(whole)) > 1e-9 * whole)[:1]:
                _with(config, {p: float(v[run]) for p, v in values.items()}, {})


def _with(config: Config, values: dict[str, float], axes: Mapping[str, Axis]) -> Config:
    try:
        return config.with_values(values)
    except InputError as error:
        normal = any(isinstance(a, Random) and a.normal for a in axes.values())
        note = f" (normal draws reach {TAILS:g} standard deviations)" if normal else ""
        raise InputError(f"{error}\n  in the run with {describe(values)}{note}") from None


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{path} = {value:g}" for path, value in values.items())
