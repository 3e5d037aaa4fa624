"""Who drives whom: the ways along the wires, through cascades and selectors."""

from softpid.blocks.block import Block, Blocks, Wiring
from softpid.blocks.field.valve import ValveBlock
from softpid.blocks.keys import SignalName
from softpid.blocks.library.glue import Select, SplitRange
from softpid.blocks.ports import Role
from softpid.graph.terms import Term, previous


def is_loop(block: Block) -> bool:
    return "pid" in type(block).model_fields


def drivers(wire: object, blocks: Blocks, through: type[Block] = Select) -> list[str]:
    """The loops whose `out` reaches this wire, directly or through blocks of a kind."""
    wires = [wire] if isinstance(wire, SignalName) else []
    for one in wires:
        block = blocks[one.block]
        if isinstance(block, through) and not is_loop(block):
            wires += [w for _, w in block.wires() if w not in wires]
    return [w.block for w in wires if w.port == "out" and is_loop(blocks[w.block])]


def origins(wire: object, blocks: Blocks) -> list[str]:
    """The blocks behind a wire, as far back as the first loop, valve or plant on each path."""
    names = [wire.block] if isinstance(wire, SignalName) else []
    for name in names:
        if not (
            is_loop(blocks[name]) or blocks[name].IS_PROCESS or isinstance(blocks[name], ValveBlock)
        ):
            names += [w.block for _, w in blocks[name].wires() if w.block not in names]
    return names


def upstream(name: str, blocks: Blocks) -> list[str]:
    """A block, and all that feed it by any way."""
    names = [name]
    for one in names:
        names += dict.fromkeys(w.block for _, w in blocks[one].wires() if w.block not in names)
    return names


def devices(wire: object, blocks: Blocks) -> list[str]:
    """The inputs that a wire's value comes from."""
    return [name for name in origins(wire, blocks) if blocks[name].IS_DEVICE]


def is_real(wire: object, blocks: Blocks) -> bool:
    """Whether a wire carries a device's reading, even by way of another loop's `pv`."""
    wires = [wire] if isinstance(wire, SignalName) else []
    for one in wires:
        block = blocks[one.block]
        if not (block.IS_PROCESS or block.port(one.port).role is Role.COMMAND):
            wires += [other for _, other in block.wires() if other not in wires]
    return any(blocks[one.block].IS_DEVICE for one in wires)


def behind(wire: SignalName, blocks: Blocks) -> list[str]:
    """The blocks whose trip would reach a wire."""
    wires, names = [wire], []
    for one in wires:
        block = blocks[one.block]
        if one.block not in names and block.port(one.port).role.passes_trips:
            names.append(one.block)
            wires += block.drivers().values()
    return names


def leaders(name: str, blocks: Blocks) -> list[str]:
    """The blocks whose trip would reach a block."""
    return [other for wire in blocks[name].drivers().values() for other in behind(wire, blocks)]


def followers(name: str, blocks: Blocks) -> list[str]:
    """The controllers that a block's trip would reach."""
    return [k for k, block in blocks.items() if block.MODES and name in leaders(k, blocks)]


def acts_both_ways(name: str, blocks: Blocks) -> bool:
    """Whether a loop's lowest output is full cooling, rather than no heating."""
    splits = (k for k, block in blocks.items() if isinstance(block, SplitRange))
    return any(name in origins(SignalName(f"{split}.heat"), blocks) for split in splits)


def secondaries(name: str, blocks: Blocks) -> list[str]:
    setpoints = {k: getattr(b, "setpoint", None) for k, b in blocks.items() if is_loop(b)}
    return [other for other, wire in setpoints.items() if name in drivers(wire, blocks)]


def selector(name: str, blocks: Blocks) -> str | None:
    """The last selector that a loop's output passes through on its way to the plant.

    One that only watches outputs, as for the most open of several valves, overrides nothing.
    """
    acting = {w for b in blocks.values() if b.IS_PROCESS for _, w in b.wires()}
    if acting & {f"{name}.out", f"{name}.valve"}:
        return None
    measured = {getattr(block, "pv", None) for block in blocks.values()}
    passed = [name]
    for current in passed:
        reading = (
            k
            for k, b in blocks.items()
            if isinstance(b, Select) and f"{current}.out" in b.inputs and f"{k}.out" not in measured
        )
        passed += [k for k in reading if k not in passed][:1]
    return passed[-1] if len(passed) > 1 else None


def outbid(wiring: Wiring, chooser: str) -> Term:
    """Whether, on the last tick, a selector passed this controller over for another, or for 0.

    Any other signal that it is passed over for is just a limit on its output.
    """
    blocks, own = wiring.neighbours(), f"{wiring.name}.out"
    result, wires = wiring.named(f"{chooser}.out").value, [SignalName(f"{chooser}.out")]
    lost = result <= 0
    for wire in wires:
        if isinstance(blocks[wire.block], Select):
            wires += [w for _, w in blocks[wire.block].wires() if w != own and w not in wires]
        elif any(blocks[name].MODES for name in behind(wire, blocks)):
            lost |= result.equals(wiring.named(wire).value)
    return previous(lost & ~result.equals(wiring.named(own).value), "selector.outbid")
