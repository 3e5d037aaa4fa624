"""Signals that a controller can do without for a while, such as its setpoint."""

from typing import NamedTuple

from softpid.blocks.block import Blocks, Wiring
from softpid.blocks.keys import SignalName
from softpid.blocks.ports import GOOD
from softpid.graph.terms import Cell, Keep, Term, select, term


class Kept(NamedTuple):
    value: Term
    is_good: Term
    is_known: Term  # it is good now, or has been; this does not wait for the value


def last_good(wiring: Wiring, key: str, until_then: float, keep: Keep = Keep.WARM) -> Kept:
    """A key's signal, held while it is not good."""
    signal = wiring.signal(key)
    if wiring.is_sound(key):
        return Kept(signal.value, term(1.0), term(1.0))
    good = signal.quality.equals(GOOD) & (abs(signal.value) < 1e300)
    last = Cell(select(good, signal.value, until_then), f"loop.last_{key}", keep)
    last.next = select(good, signal.value, last)
    return Kept(last.next, good, signal.quality.equals(GOOD) | last.equals(last))


def planned(setpoint: float | SignalName | None, blocks: Blocks) -> list[float]:
    """The values that the file gives a setpoint, by itself or through a program."""
    if isinstance(setpoint, SignalName):
        return blocks[setpoint.block].planned(setpoint.port, blocks)
    return [] if setpoint is None else [setpoint]
