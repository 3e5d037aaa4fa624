"""Scores that the scan adds up for each loop, so that they need no trace."""

from collections.abc import Mapping
from typing import TypedDict

from softpid.blocks.ports import GOOD, Signal
from softpid.graph.operations import Op
from softpid.graph.terms import CLOCK, Cell, Term, apply, select, term


class Scores(TypedDict):
    ie: float
    iae: float
    ise: float
    itae: float
    travel: float
    time_saturated: float


SCORES = tuple(Scores.__annotations__)
TICK_POWER = {"ie": 1, "iae": 1, "ise": 1, "itae": 2, "travel": 0, "time_saturated": 1}


def sums(
    signals: Mapping[str, Signal], loop: str, last: Term | None, measure: str, is_wired: bool
) -> dict[str, Cell]:
    """Each sample's error counts until the next one, so the `last` tick adds nothing.

    The sums are in ticks; `TICK_POWER` turns them into seconds. A setpoint that `is_wired` is NaN
    until its first value has come.
    """
    sp, pv, out, quality, saturated = (
        signals[f"{loop}.{port}"].value for port in ("sp", measure, "out", "quality", "saturated")
    )
    if measure != "pv":  # a step between two samples counts from when it happens
        sp = signals[f"{loop}.target"].value
    counts, moves = (term(1.0),) * 2 if last is None else (last > CLOCK, last >= CLOCK)
    is_known = counts & quality.equals(GOOD) if measure == "pv" else counts
    error = select(is_known & sp.equals(sp) if is_wired else is_known, sp - pv, 0.0)
    size = abs(error)
    before = signals[f"{loop}.previous_out"].value
    cells = {name: Cell(0.0) for name in SCORES}
    cells["ie"].next = cells["ie"] + error
    cells["iae"].next = cells["iae"] + size
    cells["ise"].next = apply(Op.FMA, error, error, cells["ise"])
    cells["itae"].next = apply(Op.FMA, CLOCK, size, cells["itae"])
    cells["travel"].next = cells["travel"] + select(moves, abs(out - before), 0.0)
    stuck = cells["time_saturated"]
    stuck.next = select(counts & saturated, stuck + 1, stuck)
    return cells
