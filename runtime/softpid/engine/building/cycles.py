"""Cycles in the graph: those of values are refused, and those of qualities and trips are solved."""

from collections.abc import Sequence
from typing import NamedTuple

from softpid.errors import InputError
from softpid.graph.operations import Op
from softpid.graph.terms import Term, term
from softpid.graph.walk import CycleError, order, rebuilt, running

STATUS = ("quality", "forced", "doubt")


class Reference(NamedTuple):
    reader: str  # a block
    signal: str
    part: str  # one of STATUS, or its value: "sampled" or "continuous"


def is_status(reference: Term) -> bool:
    return reference.holding(Reference).part in STATUS


def untangle(references: Sequence[Term]) -> None:
    """A quality or a trip passes a dead time at once, so it can come round to where it began.

    There it must not keep itself alive. So each cycle is cut, the cut is taken to be healthy,
    and the cycle is gone round once for each cut, which reaches every block in it.
    """
    cuts: dict[Term, None] = {}

    def same_instant(node: Term) -> Sequence[Term]:
        return () if node in cuts or node.op in (Op.HELD, Op.DELAYED) else running(node)

    while True:
        try:
            order(references, same_instant)
            break
        except CycleError as cycle:
            cuts[_cut(cycle.terms)] = None

    nodes = order([cut.args[0] for cut in cuts], same_instant)
    values = dict.fromkeys(cuts, term(0.0))
    for _ in cuts:
        copies = dict(values)
        for node in nodes:
            if any(child in copies for child in same_instant(node)):
                copies[node] = rebuilt(node, [copies.get(arg, arg) for arg in node.args])
        values = {cut: copies.get(cut.args[0], cut.args[0]) for cut in cuts}
    for cut, value in values.items():
        cut.args = (value,)


def _cut(cycle: list[Term]) -> Term:
    references = [node for node in reversed(cycle) if node.op is Op.REFERENCE]
    for reference in references:
        if is_status(reference):
            return reference
    names = list(dict.fromkeys(reference.holding(Reference).reader for reference in references))
    raise InputError(
        f"algebraic loop: {' -> '.join([*names, names[0]])} has no lag or dead time in it; "
        "add one, or break the cycle"
    )
