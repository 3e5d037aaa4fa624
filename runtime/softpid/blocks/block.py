"""What every block declares, and what it may ask of the engine while it is wired in."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeVar

from pydantic import Field

from softpid.blocks.keys import Setting, SignalName
from softpid.blocks.ports import Port, Role, Scale, Signal, worst
from softpid.blocks.spans import Dial, Span
from softpid.blocks.tables import Leaf, leaves
from softpid.graph.arrays import Lanes
from softpid.graph.terms import Cell, Keep, Term
from softpid_plants.declare import Table

_LABELS = ("description", "unit")
_RESERVED_PORTS = (
    *("t", "mode", "quality", "alarms", "unacknowledged", "tripped", "held", "halt"),
    *("cascade", "tracking", "paused", "segment", "fresh"),
)
SWITCHED_OFF = "switched_off"
"""A controller's register that is 1 while its `off` is an operator's, and not just the file's."""


def is_switched_off(mode: object, register: object, in_file: object) -> bool:
    """By a command or an event, and not merely by the file."""
    return mode == "off" and bool(register or in_file != "off")


Blocks = Mapping[str, "Block"]
AnyBlock = TypeVar("AnyBlock", bound="Block")


class Settings(Protocol):
    """A block's numbers and signals. A key is a dotted path within the block: `pid.limits.0`.

    One `build` serves every lane, so it takes numbers from here, never from `self`. It may look
    at `self` for what decides the shape: words, and whether a number is absent or zero.
    """

    def number(self, key: str, absent: float = 0.0, *, live: bool = True) -> Term:
        """A number of the block. With `live` false, commands cannot change it; events still can."""

    def fixed(self, key: str) -> Term:
        """The number that a key starts with. Alone, it makes the key unchangeable in a run."""

    def flowing(self, key: str, absent: float = 0.0, *, live: bool = True) -> Term:
        """A number in continuous time, where a ramp also moves between ticks."""

    def signal(self, key: str, *, continuous: bool = False) -> Signal:
        """What a key that holds a number or a signal's name stands for."""

    def each(
        self, kind: type[AnyBlock], numbers: Callable[[AnyBlock], Sequence[Lanes]]
    ) -> list[Term]:
        """Fixed numbers worked out from the block, of this kind, whose varied keys hold arrays."""


class Standstill(Settings, Protocol):
    """A block after a stop or a trip, with inputs that no longer move. Every term is a constant."""

    stopped: bool  # the run is over, and nothing will be switched again
    tripped: bool  # the trip has reached this block

    def is_known(self, key: str) -> bool:
        """Whether the key's signal is settled by a controller or a guard, or is a number."""

    def is_withheld(self, key: str) -> bool:
        """Whether the key's signal is false only because it has been stopped, as a latch is."""


class Restart(Protocol):
    """A block whose cells and settings have been taken over from an earlier run."""

    name: str
    warm: bool  # the outage was short and the block is wired as it was; else few cells came over
    seamless: bool  # no device is involved, and the simulated plants go on as well
    table: Mapping[str, Any]  # the block's keys in the earlier run's file

    def stored(self, cell: str) -> float:
        """A cell as the earlier run left it, or NaN."""

    def cell(self, name: str) -> float:
        """A cell as it is now."""

    def set_cells(self, values: Mapping[str, float]) -> None: ...

    def setting(self, key: str) -> Setting: ...

    def set(self, key: str, value: float | str) -> None: ...

    def is_edited(self, key: str) -> bool:
        """Whether the file, or an option of this start, has had a later word on a key."""

    def is_overridden(self, key: str) -> bool:
        """Whether an option of this start sets a key."""

    def is_measured(self, key: str) -> bool:
        """Whether the key's signal comes from a real device."""

    def warn(self, message: str) -> None: ...


class Wiring(Settings, Protocol):
    """A block's view of the engine."""

    tick: Term
    time: Term
    dt: Term  # since the last scan: a tick, or more after missed ones
    live: bool
    has_outputs: bool  # the config sends signals to devices

    def default(self, key: str, rest: Term) -> Term:
        """A number that was left out, and so starts at the value of `rest` at rest."""

    def choice(self, key: str, words: Sequence[str]) -> Term:
        """The position of a word among `words`, or 0 and 1 for a flag."""

    def register(
        self, key: str, rest: Term, keep: Keep = Keep.WARM, words: Sequence[str] = ()
    ) -> Cell:
        """A cell that both the scan and the key's events and commands write."""

    def changes(self, *keys: str) -> bool:
        """Whether an event or a command may change any of these keys, or a key below them."""

    def named(self, name: str, *, continuous: bool = False) -> Signal:
        """A signal of a block that this one is wired to, directly or not."""

    def own(self, port: str) -> Term:
        """One of this block's own signals, before it has been built."""

    def is_measured(self, key: str) -> bool:
        """Whether the key's signal comes from a real device."""

    def is_sound(self, key: str) -> bool:
        """Whether the key's signal is always good: a number, or a simulated plant's output."""

    def seed(self, key: str) -> Term:
        """The key's seed or, without one, a seed made from the block's name."""

    def neighbours(self) -> Blocks:
        """By name, this block and all that are wired to it, directly or not."""

    @property
    def name(self) -> str: ...


class Block(Table):
    """Anything with a name in a config that gives signals.

    It declares here all that the rest of the program needs to know of it. Each port's role says
    what bad quality and trips do to it; `settled` says where a stop or a trip leaves it; and each
    cell's `keep`, with `restarted`, says what a restart makes of it.
    """

    description: str = Field("", max_length=200, description="a note for people")

    PORTS: ClassVar[Mapping[str, Port]] = {}
    HAS_MEMORY: ClassVar[bool] = True
    IS_SOURCE: ClassVar[bool] = False  # it reads no signal, and copies of it stay in step
    IS_DEVICE: ClassVar[bool] = False  # its signals come from the real world
    IS_PROCESS: ClassVar[bool] = False  # a simulated plant, whose ports have names of its own
    IS_LOGIC: ClassVar[bool] = False  # an output takes any of its values but 0 for on
    CUTS_CYCLES: ClassVar[bool] = False  # it reads what it feeds itself one scan late
    LONGEST: ClassVar[float] = float("inf")  # the duration that it can be simulated for
    OUTPUT_CELL: ClassVar[str] = ""  # of a controller that has scores: where its last output is
    MAY_SWING: ClassVar[bool] = False  # by design, it may keep a stable loop moving
    MODES: ClassVar[tuple[str, ...]] = ()  # a controller's; it also gives pv, sp, out and follows
    COMMANDS: ClassVar[tuple[str, ...]] = ()  # the keys that an operator may send
    KNOB: ClassVar[str] = ""  # the key whose number is its `out`, if it is no more than that
    CLEARS: ClassVar[Mapping[str, str]] = {}  # for each button, how the cells that it clears end
    FAULTS: ClassVar[tuple[str, ...]] = ()  # the keys that inject a fault
    AFTER_OUTAGE: ClassVar[Mapping[str, float]] = {}  # registers, once devices are driven again

    @property
    def ports(self) -> Mapping[str, Port]:
        return self.PORTS

    @property
    def extras(self) -> Mapping[str, Port]:
        """More signals, which a trace leaves out unless they are asked for."""
        return {}

    @property
    def has_alarms(self) -> bool:
        return "alarms" in self.extras

    def newsworthy(self) -> list[str]:
        """The ports whose changes people are told of."""
        ports = {**self.ports, **(self.extras if self.MODES else {})}
        return [name for name, port in ports.items() if port.news]

    def port(self, name: str) -> Port:
        return self.PORTS.get(name) or self.ports.get(name) or self.extras[name]

    def scale(self, port: str, blocks: Blocks) -> Scale:
        """A port's unit and range, as far as the config tells them."""
        declared = self.port(port)
        return Scale(declared.unit, declared.range)

    def pens(self, name: str) -> dict[str, str]:
        """The signals of the block's trend. Its main value is called `pv`."""
        if self.MODES:
            return {pen: f"{name}.{pen}" for pen in ("pv", "sp", "out")}
        return {"pv": f"{name}.{next(iter(self.ports))}".rstrip(".")}

    def shown(self) -> dict[str, str]:
        """The settings that are published beside its signals: the key for each field."""
        return {}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        """What its faceplate on the page is laid out from."""
        return {}

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        """The settings on its faceplate. `now` gives the value in force at a key."""
        return {}

    def candidates(self) -> list[float | SignalName]:
        """The inputs that it chooses among, if it is a selector."""
        return []

    def pulses(self) -> tuple[SignalName, float] | None:
        """The signal that `out` follows only on average, and the period of that average."""
        return None

    def planned(self, port: str, blocks: Blocks) -> list[float]:
        """The values that a port is set to give, where the file lists them."""
        return []

    def check(self, name: str, blocks: Blocks) -> None:
        """Raise ValueError if the block cannot work among these others."""

    def risks(self, blocks: Blocks) -> Iterator[str]:
        """What is allowed, and yet probably not meant."""
        return iter(())

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        """A signal for each port."""
        raise NotImplementedError

    def settled(self, at: Standstill) -> dict[str, Signal]:
        """The signals once its memory has run out. A port that is left out keeps moving."""
        raise NotImplementedError(f"{type(self).__name__} must say where a stop leaves it")

    def implied(self, key: str, value: object) -> Mapping[str, float]:
        """What else is set whenever an event or a command sets a key to a value."""
        return {}

    def obstacle(self, name: str, value: object, now: Mapping[str, float]) -> str | None:
        """Why an operator's `command` would do nothing, by the signals' present values."""
        return None

    def clock(self, now: float, run_time: float) -> dict[str, float]:
        """The registers through which it is told the Unix time, in a run in real time."""
        return {}

    @property
    def is_from_script(self) -> bool:
        """Whether its code is a class that was given as such, and is in no file of its own."""
        return str(vars(self).get("model") or vars(self).get("type")).startswith("<")

    @property
    def code_file(self) -> str | None:
        """The user's Python file that it comes from."""
        return None

    @property
    def runs_on(self) -> bool:
        """Whether its output is meant to outlast its input, as that of a fan is."""
        return False

    @property
    def is_opaque(self) -> bool:
        """Whether it passes a signal on through dynamics that no linear model shows."""
        return False

    @property
    def can_be_held(self) -> bool:
        """Whether it may force its safe output without a trip, as for want of a permit."""
        return False

    def restarted(self, restart: Restart) -> None:
        """Make what was taken over fit to go on from."""

    def awaiting(
        self, setting: Callable[[str], object], signal: Callable[[str], float]
    ) -> dict[str, float | str]:
        """The keys that make it wait for the operator, after a long outage within a run."""
        return {}

    @property
    def has_trip_causes(self) -> bool:
        """Whether any of its own alarms trips it."""
        return False

    @property
    def guards_heat(self) -> bool:
        """Whether its trip would catch a heater that runs away."""
        return False

    @property
    def runs_unchecked(self) -> bool:
        """Whether it goes through its steps by the clock, even if the process cannot follow."""
        return False

    @property
    def can_trip(self) -> bool:
        return self.has_trip_causes or self.guard() is not None

    def standing_cause(self, name: str, now: Mapping[str, float], blocks: Blocks) -> str | None:
        """What keeps a trip from being reset, by the signals' present values."""
        return None

    def measured(self) -> float | SignalName | None:
        """What a controller, a sensor or an alarm reads."""
        return None

    def expected(self) -> Span | None:
        """The values that `measured` can truly have. Outside them, a probe's code is a fault."""
        return None

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        """What its inputs can be, where `out` is a measurement within a span."""
        is_filter = self.port("out").role is Role.RESULT  # unless it says otherwise
        return [(w, span._replace(is_guess=True)) for w in self.drivers().values() if is_filter]

    def dial(self, blocks: Blocks) -> Dial:
        raise NotImplementedError(f"{type(self).__name__} has modes, so it must describe its dial")

    def keeps_controlling(self, value: float, blocks: Blocks) -> float | None:
        """The setpoint that it works to while its setpoint's wire has a value, unless it idles."""
        return None

    def holders(self, name: str, now: Mapping[str, float]) -> Iterator[str]:
        """What may be holding it at its safe output, in words, by the signals' present values."""
        yield from ()

    def guard(self) -> SignalName | None:
        """The signal that trips it."""
        return None

    def drivers(self) -> dict[str, SignalName]:
        """The wires whose trip is this block's too, by key."""
        return dict(self.wires())

    def with_trips(self, signals: dict[str, Signal], wiring: Settings) -> dict[str, Signal]:
        """Add the trips and doubts that come in, so that no block can lose them."""
        sources = [wiring.signal(key) for key in self.drivers()]
        for port, declared in self.ports.items() if sources else ():
            own, role = signals[port], declared.role
            if role.passes_trips:
                doubts = (s.blind if role is Role.COMMAND else s.doubt for s in sources)
                signals[port] = own._replace(
                    forced=worst([own.forced, *(source.forced for source in sources)]),
                    doubt=worst([own.doubt, *doubts]),
                )
        return signals

    def wires(self) -> Iterator[tuple[str, SignalName]]:
        """Each key that names a signal, with that name."""
        return ((key, leaf) for key, leaf in leaves(self) if isinstance(leaf, SignalName))

    def shape(self) -> Hashable:
        """Equal for blocks that build alike, whatever their numbers and their wires' names."""
        return type(self), tuple(
            (key, _kind(leaf)) for key, leaf in leaves(self) if not key.endswith(_LABELS)
        )


class Stateless(Block):
    """A block whose signals follow from its present inputs alone."""

    HAS_MEMORY: ClassVar = False

    def result(self, wiring: Settings) -> dict[str, Signal]:
        raise NotImplementedError

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        return self.result(wiring)

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return self.result(at)


def _kind(leaf: Leaf) -> Hashable:
    if isinstance(leaf, SignalName):
        return "wire"
    return ("number", leaf == 0) if type(leaf) in (int, float) else leaf


def check_port_name(name: str, taken: Iterable[str] = ()) -> None:
    """For a signal that a user names. These have a meaning of their own in a block's state."""
    if name.lower() in (*taken, *_RESERVED_PORTS) or name.startswith("alarm_"):
        raise ValueError(f"an output cannot be called {name!r}; rename it")
