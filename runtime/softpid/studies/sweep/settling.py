"""Decide which runs are unstable, by watching whether their outputs come to rest.

Limits turn most unstable loops into a steady cycle, with finite scores. But the output of a
stable loop that is left alone travels ever less. So each run goes on past its end, in ever longer
stretches, until its travel has clearly died out or clearly will not.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softpid.blocks.tables import leaves
from softpid.config.model import Config
from softpid.engine.group import ran_away
from softpid.engine.machine import Machine
from softpid.graph.arrays import Array, Indices, Mask

STATUSES = ("stable", "saturated", "unstable", "diverged")
STABLE, SATURATED, UNSTABLE, DIVERGED = range(4)

NEVER = 1e15
NUDGE = 0.5  # % of output, so that a loop balanced at rest shows what it is
STRETCHES = (1, 1, 2, 4, 8, 16)  # in quarters of the run
SHORTEST_QUARTER = 64
STILL = 1e-10  # % a tick: what rounding alone can cause
# These keep a stable loop moving for ever, or hide a small swing from it.
_RESTLESS = ("noise", "bits", "stiction", "slip", "backlash", "deadband")

Statuses = NDArray[np.int8]
Advance = Callable[[int, Mask], None]  # runs the marked lanes for so many ticks


class Reading(NamedTuple):
    """Totals at one tick, each as [loop, run]."""

    tick: int
    travel: Array
    saturated: Array  # in ticks
    output: Array
    states: Array  # of the plants, each over its size at rest, as [state, run]

    @classmethod
    def of(cls, machine: Machine, runs: Indices | None = None) -> "Reading":
        """Of all runs, or of those at the given positions."""
        loops = machine.config.scored.items()
        travel, saturated, outputs = (
            np.array([machine.read(k, cell or loop.OUTPUT_CELL, runs) for k, loop in loops])
            for cell in ("travel", "time_saturated", None)
        )
        scaled = np.array(machine.states(runs)).reshape(-1, travel.shape[1])
        return cls(machine.next_tick, travel, saturated, outputs, scaled)

    def only(self, runs: Indices) -> "Reading":
        return Reading(self.tick, *(totals[:, runs] for totals in self[1:]))

    @property
    def diverged(self) -> Mask:
        return np.asarray(ran_away(self.states).any(0))


class Stretch:
    """What each output did between two readings."""

    def __init__(self, before: Reading, after: Reading) -> None:
        ticks = max(after.tick - before.tick, 1)
        self.travel = after.travel - before.travel
        self.speed = self.travel / ticks
        self.swings = self.travel > 3 * np.abs(after.output - before.output) + STILL * ticks
        self.touches = after.saturated - before.saturated > 0.5
        self.pinned = self.touches & (self.speed <= STILL)
        self.drift = np.abs(after.states - before.states).max(0, initial=0) / ticks

    def escapes(self, earlier: "Stretch") -> Mask:
        """The outputs are still only because the plant has left the sensor's range for good."""
        still = (self.speed <= STILL).all(0)
        return still & (self.drift > 0.99 * earlier.drift + 1e-9)  # type: ignore[no-any-return]

    def dies(self, earlier: "Stretch", small: Mask) -> Mask:
        """Slowing down, and either `small` by now or a free swing that is clearly damped."""
        free = self.swings & earlier.swings & ~(self.touches | earlier.touches)
        damped = free & (self.speed < 0.3 * earlier.speed)
        slows = (self.speed <= 0.7 * earlier.speed + STILL) & ~self.pinned
        slows &= ~self.escapes(earlier)
        return slows & (small | damped)  # type: ignore[no-any-return]

    def cycles(self, earlier: "Stretch") -> Mask:
        """Swinging into a limit again and again, no less than before."""
        often = (self.travel > 400) & (earlier.travel > 400) & self.touches & earlier.touches
        return often & (self.speed > 0.97 * earlier.speed)


def calmed(config: Config, values: Mapping[str, Array]) -> tuple[Config, dict[str, Array]] | None:
    """The same runs without what keeps a stable loop moving, or None if there is none of it."""

    def restless(path: str) -> bool:
        return path.rpartition(".")[2] in _RESTLESS and not path.startswith(("plant.", "block."))

    changes: dict[str, float | None] = {
        path: None
        for name, block in config.blocks.items()
        for key, value in leaves(block)
        if value and restless(path := f"{config.path_of(name)}.{key}")
    }
    changes |= {path: None for path, lanes in values.items() if restless(path) and lanes.any()}
    for change in config.changes:
        if restless(f"{config.path_of(change.block)}.{change.key}"):
            changes[f"event.{change.event}.at"] = NEVER
    if not changes:
        return None
    kept = {path: v for path, v in values.items() if path not in changes and not restless(path)}
    lanes = len(next(iter(values.values())))
    return config.with_values(changes), kept or {"tick": np.full(lanes, config.tick)}


def judge(machine: Machine, readings: list[Reading], advance: Advance) -> tuple[Statuses, Mask]:
    """Each run's status, and which loops end at a limit, as [loop, run].

    `readings` are from a half, three quarters and the end of the run, where the machine stands.
    """
    half, late, now = readings
    status = np.where(now.diverged, UNSTABLE, STABLE).astype(np.int8)
    earlier, last = Stretch(half, late), Stretch(late, now)
    # Most long runs have shown what they are by their end.
    quiet = _is_quiet(machine, half.tick) & (now.tick >= 4 * SHORTEST_QUARTER)
    died = last.dies(earlier, last.travel < 1e-4 * now.travel) & (now.travel > 0.01)
    status[quiet & last.cycles(earlier).any(0)] = UNSTABLE
    pinned = np.zeros(now.travel.shape, bool)
    runs = np.flatnonzero((status == STABLE) & ~(quiet & died.all(0)))
    if runs.size:
        status[runs], pinned[:, runs] = _watch(machine, runs, late, now, advance)
    return status, pinned


def _watch(
    machine: Machine, runs: Indices, late: Reading, now: Reading, advance: Advance
) -> tuple[Statuses, Mask]:
    """Judge the runs at the given positions by nudging them and running on."""
    for loop in machine.config.loop:
        machine.add(loop, "pid.integral", NUDGE)
    moving = np.zeros(now.travel.shape[1], bool)
    now = now.only(runs)
    last = Stretch(late.only(runs), now)
    status, undecided = np.full(len(runs), STABLE, np.int8), np.ones(len(runs), bool)
    quarter = max(now.tick // 4, SHORTEST_QUARTER)
    fastest = np.zeros_like(now.travel)
    for turn, length in enumerate(STRETCHES):
        if not undecided.any():
            break
        moving[runs] = undecided
        advance(length * quarter, moving)
        before, now = now, Reading.of(machine, runs)
        earlier, last = last, Stretch(before, now)
        fastest = np.maximum(fastest, last.speed)
        lost = now.diverged | (last.cycles(earlier).any(0) & (turn > 0))
        died = last.dies(earlier, last.speed <= 1e-3 * fastest + STILL)
        status[undecided & lost] = UNSTABLE
        undecided &= ~lost & ~(died.all(0) & (turn > 0))

    lasts = last.swings & (last.speed > 0.9 * earlier.speed)
    if any(block.MAY_SWING for block in machine.config.block.values()):
        lasts &= last.touches | (last.speed > 2 * earlier.speed)
    status[undecided & last.escapes(earlier)] = UNSTABLE
    status[undecided & last.pinned.any(0)] = SATURATED
    status[undecided & lasts.any(0)] = UNSTABLE
    return status, last.pinned & (status == SATURATED)


def _is_quiet(machine: Machine, tick: int) -> Mask | np.bool_:
    """Whether all events are over by `tick`, and none may have changed the loop's dynamics."""
    config, varied = machine.config, machine.varied
    time = (tick - 1) * varied.get("tick", config.tick)
    quiet: Mask | np.bool_ = np.True_
    for change in config.changes:
        event, path = config.event[change.event], f"event.{change.event}"
        at = varied.get(f"{path}.at", event.at)
        over = at + varied.get(f"{path}.over", event.over) < time
        excites = change.key == "setpoint" or change.key.startswith("inputs.")
        quiet = quiet & ((at >= NEVER) | (over & excites))
    return quiet
