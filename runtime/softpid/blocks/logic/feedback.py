"""Logic may feed back on itself, as in a PLC: such a signal is read one scan late."""

from softpid.blocks.block import Blocks, Wiring
from softpid.blocks.keys import SignalName
from softpid.blocks.ports import BAD, GOOD, Role, Signal
from softpid.blocks.tables import lookup
from softpid.graph.terms import RUNNING, Cell, Term, select, term


def read(wiring: Wiring, key: str) -> Signal:
    """A key's signal, for a block that `CUTS_CYCLES`. One that is left out is 0."""
    blocks = wiring.neighbours()
    if (wire := lookup(blocks[wiring.name], key)) is None:
        return Signal(term(0.0))
    signal = wiring.signal(key)
    if not (isinstance(wire, SignalName) and _comes_round(wire, wiring.name, blocks)):
        return signal
    before = Cell(0.0, f"fed_back.{key}")
    before.next = select(RUNNING, signal.value, before)
    return signal._replace(value=before)


def _comes_round(wire: SignalName, name: str, blocks: Blocks) -> bool:
    """Each cycle is cut once, at the first block in the file that can do so."""
    order, wires = list(blocks), [wire]
    for one in wires:
        if one.block == name:
            return True
        block = blocks[one.block]
        if block.IS_PROCESS or (block.CUTS_CYCLES and order.index(one.block) < order.index(name)):
            continue
        is_measured = block.port(one.port).role is Role.READING and one.port.startswith("pv")
        sources = [block.measured()] if is_measured else [source for _, source in block.wires()]
        wires += [w for w in sources if isinstance(w, SignalName) and w not in wires]
    return False


def withheld(is_true: Term, quality: Term, is_overruled: Term) -> Signal:
    """What a block remembers as true, and may not give now, is bad rather than plain false.

    So it neither starts a motor nor, through a `not`, lifts a lockout.
    """
    quality = select(is_true & is_overruled, BAD, quality)
    return Signal(is_true & quality.equals(GOOD), quality)


def is_true(signal: Signal) -> Term:
    return signal.quality.equals(GOOD) & ~signal.value.equals(0.0)
