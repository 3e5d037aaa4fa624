"""The steps of a sequence, as a config gives them."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from softpid.blocks.keys import Duration, Period, number_or_flag
from softpid.blocks.logic import syntax
from softpid_plants.declare import Table

MAX_BRANCHES = 16
ENDS = ("done", "failed")


def _number_or_formula(value: object) -> float | str:
    try:
        return number_or_flag(value)
    except ValueError:
        if not isinstance(value, str):
            raise
    syntax.parse(value)
    return value


SetTo = Annotated[
    float | str,
    PlainValidator(_number_or_formula),
    WithJsonSchema({"type": ["number", "boolean", "string"]}),
]


class Branch(Table):
    """Where a step may lead. The first branch whose condition holds is taken."""

    if_: syntax.Expression | None = Field(None, alias="if", description="by default always")
    to: str = Field(max_length=64, description='the name of a step, "done" or "failed"')


def _branches(given: object) -> object:
    return [{"to": given}] if isinstance(given, str) else given


class Step(Table):
    """It ends once both `for` and `until` are met, and a branch holds. One with none of those
    lasts until it is skipped."""

    name: str = Field(min_length=1, max_length=64, description="for people, and for `next`")
    set: dict[str, SetTo] = Field({}, description="a number or a formula for some of the outputs")
    until: syntax.Expression | None = Field(None, description="a condition")
    for_: Duration | None = Field(None, alias="for", description="how long it lasts")
    while_: syntax.Expression | None = Field(
        None, alias="while", description="`for` counts only the time in which this holds"
    )
    timeout: Period | None = Field(None, description="if it takes this long, the sequence fails")
    next: Annotated[list[Branch], BeforeValidator(_branches, str | list[Branch])] = Field(
        [], max_length=MAX_BRANCHES, description="a step's name, or branches; by default the next"
    )

    @property
    def has_end(self) -> bool:
        return bool(self.until or self.next) or self.for_ is not None

    def formulas(self) -> Iterator[str]:
        conditions = (self.until, self.while_, *(branch.if_ for branch in self.next))
        return (text for text in (*conditions, *self.set.values()) if isinstance(text, str))
