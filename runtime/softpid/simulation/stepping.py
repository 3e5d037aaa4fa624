"""A simulation that its caller advances."""

import math
from copy import copy
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from softpid.blocks.keys import SignalName
from softpid.blocks.tables import leaves, lookup
from softpid.config.fault_codes import FaultCodes
from softpid.config.loading import ConfigLike, config_of
from softpid.engine.machine import Machine
from softpid.engine.scores import Scores
from softpid.engine.ticker import Ticker
from softpid.errors import InputError
from softpid.simulation.simulate import diverged, referees_for, tested

# What is allowed for one of these is a range, and does not depend on the others.
_DRIVEN = ("setpoint", "local_setpoint", "manual", "value", "input", "pv", "feedforward", "inputs")

Store = tuple[Any, int]  # a view of the scan's memory, and a position in it


@dataclass(slots=True)
class _Knob:
    """A key that is set tick after tick, with the range in which it is known to be valid."""

    block: str
    key: str
    value: float
    low: float
    high: float
    cells: list[Store]
    others: list[tuple[Any, int, float]]  # what else a change stores


def _number(name: str, reading: Any) -> float:
    try:
        return math.nan if reading is None else float(reading)
    except (TypeError, ValueError):
        raise InputError(f"input.{name}: {repr(reading)[:40]} is not a number") from None


class Simulation:
    """A simulation that its caller advances, and whose settings may change between ticks.

    `config` is a Config, a file's path or a dict.

    For example:

        run = softpid.Simulation("heated_tank.toml")
        run.set("loop.TIC101.setpoint", 77)
        run.step(100)
        print(run.time, run["TIC101.pv"])
    """

    def __init__(self, config: ConfigLike) -> None:
        self.config = config = config_of(config)
        self._machine = Machine(config, record=config.signals(extras=True), live=True)
        self._blocks = dict(config.blocks)
        self._referees = referees_for(self._machine) if tested(config) else None
        self._memory = [array.reshape(-1).data for array in self._machine.arrays]
        self._knobs: dict[str, _Knob] = {}  # by path
        self._feeds: dict[str, tuple[FaultCodes | None, list[Store]]] = {}
        self._columns: dict[str, int] = {}
        self._ticker = ticker = Ticker(self._machine)
        self._frame: Any = ticker.frame.data
        self._run, self._table = ticker.run, ticker.table

    @property
    def time(self) -> float:
        """Of the tick that was run last, in seconds."""
        return max(self._ticker.clock.item(0) - 1, 0) * self.config.tick

    @property
    def loops(self) -> dict[str, Scores]:
        """Each loop's scores so far."""
        return self._machine.scores()

    def __repr__(self) -> str:
        return f"<Simulation of {self.config.name} at t = {self.time:g} s>"

    def __copy__(self) -> "Simulation":
        """A run of its own, which goes on from here."""
        if self._referees:
            raise InputError("a simulation with a relay test cannot be copied")
        other = Simulation(self.config)
        other._machine.restore(self._machine.arrays)
        other._ticker.clock[0], other._ticker.frame[:] = self._ticker.clock[0], self._ticker.frame
        other._blocks = dict(self._blocks)
        for path, knob in self._knobs.items():
            other._knobs[path] = other._knob(knob.block, knob.key, knob.value)
        for name, (codes, _) in self._feeds.items():
            other._feeds[name] = copy(codes), other._first_feed(name)[1]
        return other

    def __deepcopy__(self, memo: object) -> "Simulation":
        return copy(self)

    def step(self, ticks: int = 1) -> None:
        """Run the next tick, or several. The first is at t = 0."""
        if ticks != 1 or self._referees:
            self._advance(ticks)
        elif self._run(self._table):
            raise diverged(self._in_step())

    def _in_step(self) -> Machine:
        self._machine.next_tick = self._machine.steps = self._ticker.clock.item(0)
        return self._machine

    def _advance(self, ticks: int) -> None:
        if not isinstance(ticks, Integral) or ticks < 1:
            raise InputError(f"ticks must be a whole number, 1 or more, not {ticks!r}")
        machine = self._in_step()
        while ticks:
            count = min(self._referees.stride(1000) if self._referees else 1000, ticks)
            trace, ticks = machine.advance(count), ticks - count
            self._ticker.clock[0], self._ticker.frame[:] = machine.next_tick, trace.last_frame()
            if machine.diverged():
                raise diverged(machine)
            if self._referees:
                self._referees.watch(trace)

    def __getitem__(self, signal: str) -> float:
        """A signal's value on the last tick."""
        try:
            return self._frame[self._columns[signal]]  # type: ignore[no-any-return]
        except KeyError:
            if not self._ticker.clock[0]:
                raise InputError("there are no values before the first step()") from None
        self._columns = self._columns or self._machine.columns()
        self._columns[signal] = self._columns[self.config.signal(signal)]
        return self[signal]

    def set(self, path: str, value: Any) -> None:
        """Change a value from the next tick on, as an event would."""
        knob = self._knobs.get(path)
        is_number = isinstance(value, float) or type(value) is int
        if not (knob and is_number and knob.low <= value <= knob.high):
            return self._check_and_set(path, value)
        knob.value = value
        for memory, index in knob.cells:
            memory[index] = value
        for memory, index, number in knob.others:
            memory[index] = number

    def _check_and_set(self, path: str, value: object) -> None:
        name, key = self.config.locate(path)
        if value is None and ("." not in key or key == "pid.bias"):
            raise InputError(f"{path}: must be a value; only a gain or a limit can be left out")
        knobs = {p: knob for p, knob in self._knobs.items() if knob.block == name}
        values: dict[str, object] = {knob.key: knob.value for knob in knobs.values()}
        block = self.config.changed_block(name, self._blocks[name], values | {key: value})
        new = lookup(block, key)
        parts = list(leaves(new, key + ".")) if isinstance(new, tuple | list) else [(key, new)]
        if any(isinstance(item, SignalName) for _, item in parts):
            raise InputError(f"{path}: the wiring cannot change during a run")
        parts = [*parts, *self._blocks[name].implied(key, new).items()]
        self._machine.apply([w for k, v in parts for w in self._machine.writes(name, k, v)])
        self._blocks[name] = block
        is_timed = any(
            change[1:3] == (name, key)
            for change in self.config.changes
            if self.config.event[change.event].over
        )
        is_driven = key.partition(".")[0] in _DRIVEN and type(new) is float and not is_timed
        for other, knob in knobs.items():
            if knob.key == key or not is_driven:
                del self._knobs[other]
        if is_driven and path in knobs:  # it has been set before, and will be again
            self._knobs[path] = self._widened(knobs[path], new)
        elif is_driven:
            self._knobs[path] = self._knob(name, key, new)
        if key == "relay.start":
            self._referees = self._referees or referees_for(self._in_step())
            self._referees.expect(name, self._in_step().next_tick)

    def _knob(self, name: str, key: str, value: float) -> _Knob:
        writes = [(self._memory[g], i, v) for g, i, v in self._machine.writes(name, key, math.nan)]
        cells = [(memory, index) for memory, index, number in writes if math.isnan(number)]
        others = [write for write in writes if not math.isnan(write[2])]
        return _Knob(name, key, value, value, value, cells, others)

    def _widened(self, knob: _Knob, value: float) -> _Knob:
        """Each check at least halves the way to an end of the range, so few are needed."""
        knob.value, knob.low, knob.high = value, min(knob.low, value), max(knob.high, value)
        span = max(knob.high - knob.low, 1e-9)
        for reach in (1e12, *(span * 4.0**power for power in range(4, -4, -1))):
            end = value + (reach if value == knob.high else -reach)
            try:
                self.config.changed_block(knob.block, self._blocks[knob.block], {knob.key: end})
            except InputError:
                continue
            knob.low, knob.high = min(knob.low, end), max(knob.high, end)
            break
        return knob

    def feed(self, name: str, reading: float) -> None:
        """Give an `[input]` a new reading, as a device would. None and NaN are ignored.

        A probe's fault code makes the input bad. An input that scales or reads words takes the
        result here, which is never such a code.
        """
        codes, cells = self._feeds.get(name) or self._first_feed(name)
        if type(reading) is not float:
            reading = _number(name, reading)
        if codes and codes.is_fault(self.config, reading):
            writes = self._machine.writes
            self._machine.apply([*writes(name, "reading", math.nan), *writes(name, "failed", 1.0)])
            return
        for memory, index in cells:
            memory[index] = reading

    def _first_feed(self, name: str) -> tuple[FaultCodes | None, list[Store]]:
        if name not in self.config.input:
            raise InputError(f"there is no [input.{name}]")
        keys = self.config.input[name]
        codes = None if keys.range or keys.on else FaultCodes(name)
        self._feeds[name] = codes, self._knob(name, "reading", 0.0).cells
        return self._feeds[name]
