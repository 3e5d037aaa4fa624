"""The plan of a scan: what the scan stores on each tick, and where each number lives in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from softpid.graph.arrays import Lanes
from softpid.graph.operations import Op
from softpid.graph.terms import Term

Kind: TypeAlias = "str | tuple[str | tuple[str, Kind], ...]"
"""The type of a compiled routine's argument."""

STEP = Term(Op.STEP)
"""How many ticks have really been computed. Rings are indexed by it."""


@dataclass(eq=False)
class Ring:
    """The recent past of one value, for dead time."""

    length: int
    rest: Lanes
    owner: str

    @property
    def rows(self) -> int:
        return 1 << (self.length - 1).bit_length()


@dataclass
class Stage:
    """One pass over the lanes."""

    assign: dict[Term, Term] = field(default_factory=dict)
    remember: list[Term] = field(default_factory=list)  # stores into rings
    record: list[Term] = field(default_factory=list)
    repeat: Term | None = None  # the pass runs again while this holds in any lane

    def terms(self) -> Iterator[Term]:
        yield from self.assign.values()
        yield from self.remember
        yield from self.record
        if self.repeat is not None:
            yield self.repeat


@dataclass
class ScanPlan:
    prepare: Stage  # after a setting changed: what follows from settings alone
    scan: Stage  # sensors, blocks, the trace, and the linear plants
    usual: tuple[Stage, Stage] | None  # a test for anything rare, and the scan without it
    substep: Stage | None  # the other plants, until the tick is over
    rows: dict[Term, int]  # row 0 holds the tick at which the next event is due
    rings: list[Ring]
    taps: list[Term]  # the cells that hold what was last fed to the plants
