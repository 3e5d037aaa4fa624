"""What remembers until it is reset, through any restart: a latch, a counter and a total."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

from pydantic import Field

from softpid.blocks.block import Block, Blocks, Restart, Standstill, Wiring
from softpid.blocks.keys import Period, SignalName, Source, Word
from softpid.blocks.library.glue import KIND, RESULT_PORTS
from softpid.blocks.logic.feedback import is_true, read, withheld
from softpid.blocks.logic.value import Value
from softpid.blocks.ports import BAD, GOOD, QUALITY, Role, Signal, flag, worst
from softpid.blocks.spans import Span
from softpid.graph.terms import (
    RUNNING,
    Cell,
    ContinuousState,
    Keep,
    Term,
    held,
    resting,
    sampled,
    select,
    term,
)


def _store(cell: Cell, value: Term) -> Term:
    cell.next = select(RUNNING, value, cell)
    return cell.next


class Memory(Block):
    IS_LOGIC: ClassVar = True
    CUTS_CYCLES: ClassVar = True
    MAY_SWING: ClassVar = True

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return []

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}


class Latch(Memory):
    """A flip-flop: true from `set` until `reset`, which wins.

    With `set_wins` it is a lockout: no reset acts while `set` is true or not good, and once set it
    stays true though its inputs fail. Otherwise it is false while an input is not good.

    A latch that is set is bad while a trip or a hold reaches it. After a long outage it is bad
    until it is set or reset again. So it neither starts a motor nor lifts a lockout then.
    """

    type: Word[Literal["latch"]] = Field(description=KIND)
    set: Source = Field(description="true sets it")
    reset: Source = Field(0.0, description="true clears it")
    set_wins: bool = Field(
        False, description="for a lockout, which no reset lifts while its cause stands"
    )

    PORTS: ClassVar = {
        "out": flag("1 while it is set", Role.RESULT)._replace(
            milestone=True, news=("is false", "is true")
        ),
        "quality": QUALITY,
    }

    def risks(self, blocks: Blocks) -> Iterator[str]:
        source = blocks[self.set.block] if isinstance(self.set, SignalName) else None
        if isinstance(source, Value) and not source.momentary:
            yield (
                f"{self.set} stays as it was left, so it sets this again after a reset or an "
                "outage; for a push button, give it momentary = true"
            )
        reset = blocks[self.reset.block] if isinstance(self.reset, SignalName) else None
        is_button = isinstance(reset, Value) and reset.momentary and not isinstance(source, Value)
        if is_button and "set_wins" not in self.model_fields_set:
            yield (
                f"pressing {self.reset} clears it for a tick even while its cause stands; for a "
                "lockout give it set_wins = true, or else say so with set_wins = false"
            )

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        sets, resets = read(wiring, "set"), read(wiring, "reset")
        forced = worst([sets.forced, resets.forced])
        is_set, is_reset = is_true(sets) & ~forced, is_true(resets)
        if self.set_wins:
            is_reset &= sets.quality.equals(GOOD) & ~is_true(sets)
        cell = Cell(0.0, "latch.on", Keep.ALWAYS)
        on = _store(cell, ~is_reset & (is_set | cell))
        is_old = wiring.register("latch.is_old", term(0.0), Keep.ALWAYS)
        is_old.name = "latch.is_old"
        is_overruled = forced | _store(is_old, is_old & on & ~is_set)
        quality = select(on & float(self.set_wins), GOOD, worst([sets.quality, resets.quality]))
        out = withheld(on, quality, is_overruled)
        return {"out": Signal(resting(out.value, 0.0), out.quality), "quality": Signal(out.quality)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {"out": Signal(term(0.0), term(BAD))} if at.stopped or at.tripped else {}

    def restarted(self, restart: Restart) -> None:
        if not restart.warm:
            restart.set_cells({"latch.is_old": restart.cell("latch.on")})
        if restart.cell("latch.is_old") > 0:
            restart.warn("it was set before a cold start, and is bad until it is set or reset")

    def awaiting(
        self, setting: Callable[[str], object], signal: Callable[[str], float]
    ) -> dict[str, float | str]:
        return {"latch.is_old": 1.0}


class Counter(Memory):
    """The rising edges of its input since `reset`, which wins. An input that starts true counts."""

    type: Word[Literal["counter"]] = Field(description=KIND)
    input: Source = Field(description="true or false")
    reset: Source = Field(0.0, description="true holds it at 0")

    PORTS: ClassVar = RESULT_PORTS

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal, resets = read(wiring, "input"), read(wiring, "reset")
        count, was_true = (Cell(0.0, f"counter.{k}", Keep.ALWAYS) for k in ("count", "was_true"))
        # A relay that a fault has switched off is really off, so its next start counts.
        is_unknown = signal.quality & float(not self._counts_commands(wiring.neighbours()))
        _store(was_true, select(is_unknown, was_true, is_true(signal)))
        now = _store(count, select(is_true(resets), 0.0, count + (is_true(signal) & ~was_true)))
        quality = worst([signal.quality, resets.quality])
        return {"out": Signal(resting(now, 0.0), quality), "quality": Signal(quality)}

    def _counts_commands(self, blocks: Blocks) -> bool:
        wire = self.input
        return (
            isinstance(wire, SignalName) and blocks[wire.block].port(wire.port).role is Role.COMMAND
        )


class Total(Memory):
    """out = ∫ input dt / per, since `reset`, which wins

    Each sample counts until the next. Time without a good input adds nothing.
    """

    type: Word[Literal["total"]] = Field(description=KIND)
    input: Source = Field(description="a rate, such as a flow or a power")
    reset: Source = Field(0.0, description="true holds it at 0")
    per: Period = Field(1.0, description='the time unit of the rate: "1 min" for L/min')

    PORTS: ClassVar = RESULT_PORTS

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal, resets = read(wiring, "input"), read(wiring, "reset")
        rate = signal.value / wiring.number("per")
        total, before = Cell(0.0, "total.sum", Keep.ALWAYS), Cell(0.0, "total.rate")
        _store(before, select(signal.quality.equals(GOOD) & (abs(rate) < 1e200), rate, 0.0))
        now = _store(total, select(is_true(resets), 0.0, total + before * wiring.dt))
        model = ContinuousState(term(0.0), stable=False)  # for a linear analysis
        model.rate = held(rate)
        quality = worst([signal.quality, resets.quality])
        return {"out": Signal(resting(now, sampled(model)), quality), "quality": Signal(quality)}
