"""Signals, and the ports through which blocks give them."""

from collections.abc import Iterable
from enum import Enum, auto
from functools import reduce
from typing import NamedTuple

from softpid.graph.terms import Term, maximum, select, term

QUALITIES = ("good", "stale", "bad")
GOOD, STALE, BAD = 0.0, 1.0, 2.0

# Why a signal is at its safe value.
FREE = 0.0
HELD = 1.0  # for as long as a guard cannot see, or a program waits for the operator
TRIPPED = 2.0


class Signal(NamedTuple):
    value: Term
    quality: Term = term(GOOD)
    continuous: bool = False
    forced: Term = term(FREE)
    doubt: Term = term(GOOD)  # the quality of a reading behind it, where a block answered for that

    @property
    def blind(self) -> Term:
        """The quality that a guard must go by: a thermostat that is off may just have no probe."""
        return worst([self.quality, self.doubt])


def worst(states: Iterable[Term]) -> Term:
    """Of some qualities, or of some reasons for being forced."""
    known = [state for state in states if not state.is_constant(0)]
    return reduce(maximum, known) if known else term(0.0)


def derived(value: Term, *sources: Signal) -> Signal:
    """A signal worked out from others, which is as good as the worst of them."""
    # An overflow must not pass for a reading.
    sound = abs(value) < 1e300
    return Signal(select(sound, value, 0.0), select(sound, worst(s.quality for s in sources), BAD))


class Role(Enum):
    """What a port is for, which decides what a fault, a trip and a stop do to it."""

    READING = auto()
    """A measurement. While it is not good, it keeps an old number that must not be used."""
    RESULT = auto()
    """Worked out from the block's inputs. It is no better than they are, and passes trips on."""
    COMMAND = auto()
    """For an actuator: the block's own answer to any fault. It passes trips on, and a stop gives
    it a value."""
    GUARD = auto()
    """1 for danger. It is not good while it cannot tell, and a stop makes it 1."""
    STATUS = auto()
    """Tells about the block."""

    @property
    def passes_trips(self) -> bool:
        return self in (Role.RESULT, Role.COMMAND)


class Scale(NamedTuple):
    unit: str = ""
    range: tuple[float, float] | None = None


class Port(NamedTuple):
    meaning: str
    role: Role
    unit: str = ""
    range: tuple[float, float] | None = None
    flag: bool = False  # true or false, as 1 or 0
    words: tuple[str, ...] = ()  # what 0, 1, 2 and so on stand for
    sound: bool = False  # its quality is always good
    milestone: bool = False  # a restart must know of each change, so it is stored at once
    news: tuple[str, ...] = ()  # what the log and the journal say when it becomes 0, 1 and so on


def flag(meaning: str, role: Role = Role.STATUS) -> Port:
    return Port(meaning, role, flag=True)


def percent(meaning: str, role: Role = Role.COMMAND, *, sound: bool = False) -> Port:
    return Port(meaning, role, "%", (0.0, 100.0), sound=sound)


QUALITY = Port("0 good, 1 stale, 2 bad", Role.STATUS, words=QUALITIES)
