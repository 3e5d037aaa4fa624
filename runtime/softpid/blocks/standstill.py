"""Where a stop or a trip leaves a signal, worked out from what each block on the way declares.

It needs no scan and no state, so `check` and a run give the same answer, and it is known before
the first tick.
"""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

from softpid.blocks.block import AnyBlock, Block, Blocks
from softpid.blocks.keys import SignalName
from softpid.blocks.ports import BAD, Role, Signal
from softpid.blocks.tables import lookup
from softpid.graph.arrays import Lanes
from softpid.graph.terms import Term, term

Numbers = Callable[[str, str], float | None]
"""A block's number at a key, where it may no longer be the file's."""

_TRIALS = 12


class Fate(NamedTuple):
    """What becomes of one signal."""

    on_stop: float | None  # None: no controller or guard has a say in it
    on_trip: float | None  # None: it has no one value, or no trip reaches it
    is_forced: bool  # trips reach it as trips, and not only as the value of a `tripped` port
    guards: list[str]  # the blocks that can trip it
    moves_with: dict[str, list[str]]  # for each of them, what it still depends on after the trip
    unstopped: list[str]  # controllers with no trip, whose safe output alone does not stop it


def fate(wire: SignalName, blocks: Blocks, setting: Numbers | None = None) -> Fate:
    names = _upstream(wire, blocks)
    stop = _Scene(blocks, names, setting, None, lambda _: Signal(term(0.0), term(BAD)))
    on_stop = _tidy(stop.signal(wire).value) if wire in stop.decided else None

    guards = [name for name in names if _trips_by_itself(blocks[name], blocks)]
    controllers = [name for name in names if blocks[name].MODES]

    def after(name: str, *, is_trip: bool = True) -> tuple[set[float], list[str], bool]:
        values: set[float] = set()
        guessed: dict[str, None] = {}
        for trial in range(_TRIALS):
            scene = _Scene(blocks, names, setting, name, _guesser(blocks, trial), is_trip)
            signal = scene.signal(wire)
            values.add(_tidy(signal.value))
            guessed |= scene.guessed
            if not guessed:
                break
        return values, [*guessed], bool(signal.forced.number)

    trips = {name: after(name) for name in guards or controllers}
    values = {value for found, _, _ in trips.values() for value in found}
    return Fate(
        on_stop,
        on_trip=values.pop() if len(values) == 1 else None,
        is_forced=any(is_forced for _, _, is_forced in trips.values()),
        guards=guards,
        moves_with={name: others for name, (found, others, _) in trips.items() if len(found) > 1},
        unstopped=[
            name
            for name in (controllers if guards else ())
            if not blocks[name].has_trip_causes and after(name, is_trip=False)[0] != {on_stop}
        ],
    )


def _tidy(value: Term) -> float:
    return float(f"{value.number:.12g}") + 0.0


def _is_guard(wire: SignalName | None, blocks: Blocks) -> bool:
    return wire is not None and blocks[wire.block].port(wire.port).role is Role.GUARD


def _trips_by_itself(block: Block, blocks: Blocks) -> bool:
    return (
        block.has_trip_causes
        or block.can_be_held
        or (block.can_trip and not _is_guard(block.guard(), blocks))
    )


def _upstream(wire: SignalName, blocks: Blocks) -> list[str]:
    """The blocks that a trip could come through, each after those that feed it."""

    def feeds(wire: SignalName) -> bool:
        return blocks[wire.block].port(wire.port).role.passes_trips or _is_guard(wire, blocks)

    done: list[str] = []
    path = [wire.block] if feeds(wire) else []
    while path:
        block = blocks[path[-1]]
        wires = [one for one in block.drivers().values() if feeds(one)]
        if (guard := block.guard()) and _is_guard(guard, blocks):
            wires.append(guard)
        new = [one.block for one in wires if one.block not in done and one.block not in path]
        if new:
            path.append(new[0])
        else:
            done.append(path.pop())
    return done


def _guesser(blocks: Blocks, trial: int) -> Callable[[SignalName], Signal]:
    """Values for the signals that keep moving: all low, all high, and then at random."""

    def guess(wire: SignalName) -> Signal:
        block, chance = blocks[wire.block], random.Random(f"{trial} {wire}")
        size = 1e6 if trial < 2 else 10 ** chance.uniform(0, 3)
        ends = (0.0, 1.0) if block.port(wire.port).flag else block.scale(wire.port, blocks).range
        ends = ends or (-size, size)
        return Signal(term(ends[trial] if trial < 2 else chance.uniform(*ends)))

    return guess


class _Scene:
    """Some blocks after one of them has tripped or, with none named, after a stop.

    Without `is_trip`, that one merely gives its safe output, as it does in `off`.
    """

    def __init__(
        self,
        blocks: Blocks,
        names: Sequence[str],
        setting: Numbers | None,
        tripping: str | None,
        guess: Callable[[SignalName], Signal],
        is_trip: bool = True,
    ) -> None:
        self.blocks, self.setting, self.guess = blocks, setting, guess
        self.stopped = tripping is None
        self.guessed: dict[str, None] = {}
        self.decided: set[str] = set()  # by a controller or a guard, rather than left to chance
        self.still: dict[str, Signal] = {}
        self.forced: dict[str, Term] = {}
        for name in names:
            self._settle(name, tripping)
            if name == tripping and not is_trip:
                self.forced = dict.fromkeys(self.forced, term(0.0))
                self.still.pop(f"{name}.tripped", None)

    def _settle(self, name: str, tripping: str | None) -> None:
        block = self.blocks[name]
        drivers = block.drivers().values()
        is_driven = any(self.forced.get(wire, term(0.0)).number for wire in drivers)
        at = _Block(self, name, name == tripping or is_driven or block.guard() in self.still)
        own = block.settled(at)
        unknown = dict.fromkeys(block.ports, Signal(term(0.0)))
        for port, signal in block.with_trips(unknown | own, at).items():
            wire, role = f"{name}.{port}", block.port(port).role
            self.forced[wire] = signal.forced
            if port in own:
                self.still[wire] = signal
                inherits = role is Role.RESULT and not self.decided.isdisjoint(drivers)
                if inherits or role in (Role.COMMAND, Role.GUARD):
                    self.decided.add(wire)

    def signal(self, wire: SignalName) -> Signal:
        if wire not in self.still:
            self.guessed[wire] = None
        signal = self.still.get(wire) or self.guess(wire)
        forced = self.forced.get(wire, signal.forced)
        # After a stop, only what a controller has made safe can be relied on.
        is_lost = self.stopped and not forced.number
        return signal._replace(forced=forced, quality=term(BAD) if is_lost else signal.quality)


class _Block:
    """The `Standstill` of one block."""

    def __init__(self, scene: _Scene, name: str, tripped: bool) -> None:
        self.scene, self.name, self.block = scene, name, scene.blocks[name]
        self.stopped, self.tripped = scene.stopped, tripped

    def number(self, key: str, absent: float = 0.0, *, live: bool = True) -> Term:
        value = self.scene.setting(self.name, key) if self.scene.setting else None
        value = lookup(self.block, key) if value is None else value
        return term(absent if value is None else value)

    flowing = number

    def is_known(self, key: str) -> bool:
        wire = lookup(self.block, key)
        return not isinstance(wire, SignalName) or wire in self.scene.decided

    def is_withheld(self, key: str) -> bool:
        wire = lookup(self.block, key)
        if not isinstance(wire, SignalName) or not (signal := self.scene.still.get(wire)):
            return False
        port = self.scene.blocks[wire.block].port(wire.port)
        is_stopped = port.flag and port.role is Role.RESULT and signal.forced.number
        return bool(is_stopped and signal.quality.number and not signal.value.number)

    def fixed(self, key: str) -> Term:
        return term(lookup(self.block, key) or 0.0)

    def signal(self, key: str, *, continuous: bool = False) -> Signal:
        if isinstance(wire := lookup(self.block, key), SignalName):
            return self.scene.signal(wire)
        # A fixed demand must not outlast the run either.
        commands = any(port.role is Role.COMMAND for port in self.block.ports.values())
        return Signal(self.number(key), term(BAD if self.stopped and commands else 0.0))

    def each(
        self, kind: type[AnyBlock], numbers: Callable[[AnyBlock], Sequence[Lanes]]
    ) -> list[Term]:
        return [term(float(number)) for number in numbers(cast(AnyBlock, self.block))]
