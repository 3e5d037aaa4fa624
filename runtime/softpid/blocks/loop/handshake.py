"""What runs back up a cascade: how a secondary stands, and what its primary makes of that."""

from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from softpid.blocks.block import Wiring
from softpid.blocks.loop.pid_records import INITIALISE, TRACK_IN_AUTO
from softpid.blocks.ports import Signal
from softpid.graph.terms import Term, previous, select, term


class Answer(NamedTuple):
    """A secondary's signals for its primary."""

    accepts: Term  # it follows its setpoint
    faulted: Term  # it would, but for a fault of its own
    steered: Term  # it is neither off nor tripped, nor are those below it
    back: Term  # the primary's output that would leave it where it is
    sp_cannot_rise: Term
    sp_cannot_fall: Term
    sp_pushing: Term  # at full effort: +1 for a higher setpoint, -1 for a lower
    sp_idling: Term  # at no effort, likewise

    def signals(self) -> dict[str, Signal]:
        return {port: Signal(value) for port, value in self._asdict().items()}


class Secondaries(NamedTuple):
    """What a primary hears from all of them, as they stood on the last tick."""

    track: Term = term(0.0)
    track_value: Term = term(0.0)
    wait: Term = term(0.0)
    cannot_rise: Term = term(0.0)
    cannot_fall: Term = term(0.0)
    pushing: Term = term(0.0)
    idling: Term = term(0.0)


def hear(wiring: Wiring, names: list[str]) -> Secondaries:
    answers = [
        Answer._make(
            previous(wiring.named(f"{name}.{port}").value, f"cascade.{i}.{port}")
            for port in Answer._fields
        )
        for i, name in enumerate(names)
    ]

    def all_that_accept(test: Callable[[Answer], Term]) -> Term:
        return reduce(and_, (~answer.accepts | test(answer) for answer in answers))

    def agreed(side: Callable[[Answer], Term]) -> Term:
        return all_that_accept(lambda a: side(a) > 0) - all_that_accept(lambda a: side(a) < 0)

    cut_off = reduce(and_, (~answer.accepts for answer in answers))
    is_fault = reduce(or_, (answer.faulted for answer in answers))
    # An operator's manual output gives way only to a secondary that somebody is steering.
    is_steered = reduce(or_, (answer.steered for answer in answers))
    return Secondaries(
        track=select(cut_off & ~is_fault, select(is_steered, INITIALISE, TRACK_IN_AUTO), 0.0),
        track_value=answers[0].back,
        wait=cut_off & is_fault,
        cannot_rise=all_that_accept(lambda answer: answer.sp_cannot_rise),
        cannot_fall=all_that_accept(lambda answer: answer.sp_cannot_fall),
        pushing=agreed(lambda answer: answer.sp_pushing),
        idling=agreed(lambda answer: answer.sp_idling),
    )
