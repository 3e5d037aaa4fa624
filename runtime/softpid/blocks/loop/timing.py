"""When a loop's controller runs: on its period, on each new reading, or over a poor link."""

from pydantic import Field

from softpid.blocks.block import Wiring
from softpid.blocks.keys import Duration
from softpid.graph.kernel import Kernel, Record
from softpid.graph.noise import uniform
from softpid.graph.operations import Op
from softpid.graph.terms import (
    CLOCK,
    RUNNING,
    Cell,
    Keep,
    Term,
    apply,
    minimum,
    resting,
    select,
    term,
)
from softpid_plants.declare import Table


class Link(Table):
    """A simulated network between sensor, controller and valve."""

    jitter: Duration | None = Field(
        None, description="each sample is taken up to this late, in whole ticks within its period"
    )
    delay: Duration | None = Field(None, description="the output reaches the valve this late")
    loss: float | None = Field(None, ge=0, lt=1, description="the share of samples that is lost")
    seed: int | None = Field(None, ge=0, lt=2**53, description="by default made from the name")


class Draw(Record):
    seed: float
    count: float
    value: float


def draw(one: Draw) -> None:
    one.value = uniform(one.seed, one.count)


DRAW = Kernel(draw, (("seed", "count", "value"),))


def periodic(wiring: Wiring, every: float | None, link: Link | None) -> tuple[Term, Term]:
    """Whether the controller is due on this tick, and its period."""
    if not every and not (link and link.loss):
        return term(1.0), wiring.tick
    period = wiring.fixed("every") if every else wiring.tick
    ticks = apply(Op.FLOOR, period / wiring.tick + 0.5)
    sample = apply(Op.FLOOR, (CLOCK + 0.5) / ticks)

    def chance(count: Term) -> Term:
        return DRAW({"seed": wiring.seed("link.seed"), "count": count})[0]["value"]

    late = term(0.0)
    if link and link.jitter:
        late = chance(2 * sample) * (wiring.fixed("link.jitter") / wiring.tick)
        late = minimum(apply(Op.FLOOR, late + 0.5), ticks - 1)
    turn = Cell(0.0, "clock.turn", Keep.NEVER)
    due = turn <= CLOCK
    turn.next = select(due & RUNNING, (sample + 1) * ticks + late, turn)
    if link and link.loss:
        due &= chance(2 * sample + 1) >= wiring.fixed("link.loss")
    return due, period


def since_last(tick: Term, runs: Term, last: Cell) -> Term:
    """The time since the last tick on which `runs` held, whose number is kept in `last`."""
    last.next = select(runs & RUNNING, CLOCK, last)
    return (CLOCK - last) * tick


def once_in(ticks: int, value: Term) -> Term:
    """A value that is sampled on every so many ticks, and held between them."""
    count, last = Cell(float(ticks), setting=True), Cell(0.0)
    due = apply(Op.FLOOR, (CLOCK + 0.5) / count) > apply(Op.FLOOR, (CLOCK - 0.5) / count)
    last.next = select(due, value, last)
    return resting(last.next, value)
