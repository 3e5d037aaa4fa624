"""What a stop and a trip send to each output, and the risks that a valid config may still hold."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from softpid.blocks import cascade
from softpid.blocks.block import Block, Blocks
from softpid.blocks.keys import SignalName
from softpid.blocks.ports import Role
from softpid.blocks.standstill import Fate, Numbers, fate
from softpid.blocks.tables import lookup
from softpid.config.devices import Output
from softpid.config.modbus import LIMITS, meant_by
from softpid.config.model import Config
from softpid.errors import InputError

_NO_FAULT = (None, "none", 0)


class Safe(NamedTuple):
    """An output's signal on a stop and after a trip. None: it has no one value."""

    on_stop: float | None
    on_trip: float | None
    fate: Fate


def safe_values(config: Config, name: str, setting: Numbers | None = None) -> Safe:
    output = config.output[name]
    found = fate(output.source, config.blocks, setting)
    if output.safe is None:
        block = config.blocks[output.source.block]
        port = block.port(output.source.port)
        # As in a PLC, what logic has switched on goes off with the run.
        is_relay = block.IS_LOGIC and port.role.passes_trips and (port.flag or output.is_switched)
        on_stop = 0.0 if found.on_stop is None and is_relay else found.on_stop
        return Safe(on_stop, found.on_trip, found)
    return Safe(output.safe, output.safe if found.is_forced else found.on_trip, found)


def channel(output: Output) -> tuple[str | None, ...]:
    """Equal for outputs that a device cannot tell apart."""
    in_json = output.on is not None and "{" in output.on
    return output.place, output.template, output.on if in_json else None


def risks(config: Config, safe: Mapping[str, Safe]) -> list[str]:
    """Each as a line that names the place and the mend."""
    found = [
        *_shared_topics(config),
        *_loose_outputs(config, safe),
        *_unguarded(config),
        *_in_blocks(config),
        *_in_events(config, safe),
        *_on_links(config),
        *_on_modbus(config),
    ]
    return list(dict.fromkeys(found))


def _shared_topics(config: Config) -> Iterator[str]:
    users = defaultdict(list)
    for name, output in config.output.items():
        users[channel(output)].append(f"output.{name}")
    for (topic, *_), names in users.items():
        if len(names) > 1:
            yield (
                f"{' and '.join(names[:5])} share the topic {topic}, so the device obeys whichever "
                "came last; join their signals with a min or max block, and keep one output"
            )


def _loose_outputs(config: Config, safe: Mapping[str, Safe]) -> Iterator[str]:
    for name, (on_stop, on_trip, found) in safe.items():
        output, where = config.output[name], f"output.{name}"
        if on_stop is None and _is_command(config, output):
            yield f"{where}: a stop leaves it as it is; if it drives a device, set safe"
        if on_stop is not None and _is_left_on(config, output, on_stop):
            yield (
                f"{where}: a stop switches it on, with every loop at its safe_output; if that is "
                "not meant, set safe_output on those loops, or else say so with safe"
            )
        elif output.safe is None and _is_inverted(config, output, on_stop):
            yield (
                f"{where}: a stop, a trip or a hold switches it on, as its logic is true when what "
                "it reads is off; if that is not meant, set safe = 0, or else say so with safe"
            )
        is_reversed = _is_on(config, output, output.safe) > _is_on(config, output, found.on_stop)
        if found.guards and found.is_forced and is_reversed:
            yield (
                f"{where}: its safe value is also what a trip sends, so a trip of "
                f"{found.guards[0]} switches it on; for a heater, leave safe out"
            )
        if on_trip is None and found.guards and (found.is_forced or found.moves_with):
            guard = next(iter(found.moves_with), " or ".join(found.guards[:3]))
            others = " and ".join(found.moves_with.get(guard, [])[:3]) or "which has tripped"
            yield (
                f"{where}: after a trip of {guard} it still depends on {others}; set safe to "
                "send one value instead"
            )
        is_cut = output.safe is None and found.is_forced and not _is_on(config, output, on_trip)
        behind = cascade.behind(output.source, config.blocks) if is_cut and found.guards else []
        for fan in (k for k in behind if config.blocks[k].runs_on):
            yield (
                f"{where}: a trip or a hold of {found.guards[0]} ends the run-on of {fan} at once; "
                "to keep it on then, and after a stop, set safe = 100; or else say so with safe = 0"
            )
        driving = cascade.behind(output.source, config.blocks) if found.unstopped else []
        for loop in (k for k in found.unstopped if k in driving and _reads_device(config, k)):
            yield (
                f"{where}: it is not stopped when the probe of {loop} fails; to stop it, list "
                f'"bad_pv" or a limit in the trip of {loop}'
            )
        if output.range and not _is_percent(config, output):
            yield (
                f"{where}: range takes its signal, and safe, as 0 to 100%, and they go beyond, "
                "so it sends numbers outside the range; scale the signal only once"
            )


def _is_on(config: Config, output: Output, value: float | None) -> bool:
    """In the upper half of its range. A current or a pressure may work either way round."""
    unit, ends = config.scale(output.source)
    block = config.blocks[output.source.block]
    if block.IS_LOGIC and (output.is_switched or block.port(output.source.port).flag):
        return value is not None and output.is_on(value)
    if value is None or ends is None or unit in ("mA", "psi"):
        return False
    return value > sum(ends) / 2


def _is_left_on(config: Config, output: Output, value: float) -> bool:
    """By a safe output that nobody chose."""
    loops = (config.loop.get(name) for name in cascade.behind(output.source, config.blocks))
    is_default = any(loop and "safe_output" not in loop.model_fields_set for loop in loops)
    return output.safe is None and is_default and _is_on(config, output, value)


def _is_inverted(config: Config, output: Output, on_stop: float | None) -> bool:
    """As by `not heater`. A siren that a guard switches on is meant to be on."""
    blocks, wire = config.blocks, output.source
    wires = (w for name in cascade.behind(wire, blocks) for w in blocks[name].drivers().values())
    return (
        blocks[wire.block].IS_LOGIC
        and blocks[wire.block].port(wire.port).role is Role.RESULT
        and _is_on(config, output, on_stop)
        and all(blocks[w.block].port(w.port).role is not Role.GUARD for w in wires)
    )


def _is_percent(config: Config, output: Output) -> bool:
    numbers = (*(config.scale(output.source).range or ()), output.safe or 0)
    return all(0 <= number <= 100 for number in numbers)


def _is_command(config: Config, output: Output) -> bool:
    """As far as can be told: an emulator's readings need no safe value."""
    wire = output.source
    if output.modbus and config.modbus[output.modbus].listen:
        return config.blocks[wire.block].port(wire.port).role is Role.COMMAND
    if output.modbus and config.blocks[wire.block].IS_DEVICE:
        return True
    if any(wire == external.setpoint for external in config.external.values()):
        return False
    if config.blocks[wire.block].port(wire.port).role is Role.READING:
        return False
    if any(config.blocks[name].MODES for name in cascade.behind(wire, config.blocks)):
        return True
    behind = cascade.origins(wire, config.blocks)
    return not any(config.blocks[name].IS_PROCESS or name in config.sensor for name in behind)


def _unguarded(config: Config) -> Iterator[str]:
    blocks = config.blocks
    read = {output.source for output in config.output.values()}
    behind = (cascade.behind(output.source, blocks) for output in config.output.values())
    driving = dict.fromkeys(name for names in behind for name in names)
    read.update(wire for name in driving for wire in blocks[name].drivers().values())
    for name in driving:
        block = blocks[name]
        if not block.MODES:
            continue
        if _reads_device(config, name):
            yield from _unheeded(config, name)
        leaders = cascade.leaders(name, blocks)
        is_guarded = any(blocks[k].guards_heat for k in (name, *leaders))
        if not is_guarded and _reads_device(config, name):
            yield (
                f"{config.path_of(name)}: it drives a device and has no guard, so a probe that "
                "falls out leaves it on; add no_response and a limit such as high_high to its "
                "alarms, and list them in trip"
            )
        for plant, device in () if block.guard() else _hidden_devices(block, blocks):
            yield (
                f"{config.path_of(name)}: its PV comes through plant.{plant}, which stays good "
                f"when {device} fails; guard it with an alarm block on {device}, and trip_on"
            )
        has_friction = name in config.loop and config.loop[name].valve.has_friction
        if has_friction and f"{name}.valve" in read and _reads_device(config, name):
            yield (
                f"loop.{name}: its valve's simulated friction acts on a real output, which may "
                f"then stick open in off; take the output from {name}.out"
            )
        for other, key, wire in () if block.guard() else _merely_read(name, blocks):
            if blocks[other].can_trip and other not in (name, *leaders):
                yield (
                    f"{config.path_of(name)}: it reads {wire} for its {key}, and after a trip of "
                    f"{other} its output still depends on its own PV; if it should stop too, set "
                    f'trip_on = "{other}.tripped"'
                )


def _unheeded(config: Config, name: str) -> Iterator[str]:
    """A real controller that goes on when what leads it has stopped, or the other way round."""
    yield from (f"{config.path_of(name)}: {risk}" for risk in _floor(config, name))
    for leader in cascade.leaders(name, config.blocks):
        if config.blocks[leader].runs_unchecked:
            yield (
                f"{config.path_of(leader)}: it runs on by the clock while {name} is stopped, so "
                "the heat comes all at once afterwards; give it pv and band, and it waits"
            )


def _floor(config: Config, name: str) -> Iterator[str]:
    blocks = config.blocks
    wire = blocks[name].drivers().get("setpoint")
    primaries = [k for k in cascade.behind(wire, blocks) if blocks[k].MODES] if wire else []
    value = fate(wire, blocks).on_stop if wire and primaries else None
    if value is not None and (floor := blocks[name].keeps_controlling(value, blocks)) is not None:
        yield (
            f"while {' and '.join(primaries[:3])} is off, {name} goes on controlling to a setpoint "
            f"of {floor:g}; to stop the output, switch {name} off too"
        )


def left_running(config: Config, name: str) -> Iterator[str]:
    """What switching a controller off does not stop."""
    for key, output in config.output.items():
        if name in (names := cascade.behind(output.source, config.blocks)):
            for other in names:
                if name in cascade.leaders(other, config.blocks):
                    yield from _floor(config, other)
            found = fate(output.source, config.blocks).on_stop
            if output.safe is not None and found is not None and found > output.safe:
                yield f"off leaves the signal of output.{key} at {found:g}, above its safe value"


def _hidden_devices(block: Block, blocks: Blocks) -> Iterator[tuple[str, SignalName]]:
    """Simulated plants that serve as filters of a real reading, each with that reading."""
    for name in cascade.origins(block.measured(), blocks):
        wires = blocks[name].wires() if blocks[name].IS_PROCESS else ()
        yield from ((name, wire) for _, wire in wires if cascade.is_real(wire, blocks))


def _merely_read(name: str, blocks: Blocks) -> Iterator[tuple[str, str, SignalName]]:
    """The blocks that a controller follows by a way that no trip takes, with the key and wire."""
    for key, wire in blocks[name].wires():
        if key in ("pv", "feedforward", "track_value"):
            yield from ((other, key, wire) for other in cascade.behind(wire, blocks))
    for leader in (name, *cascade.leaders(name, blocks)):
        wires = blocks[leader].drivers().values()
        yield from ((wire.block, "setpoint", wire) for wire in wires if wire.port == "sp")


def _in_blocks(config: Config) -> Iterator[str]:
    read = {wire.block for block in config.blocks.values() for _, wire in block.wires()}
    read.update(output.source.block for output in config.output.values())
    for name, block in config.blocks.items():
        if block.can_trip and not block.MODES and name not in read:
            yield (
                f"{config.path_of(name)}: its trip is wired to nothing, so it stops nothing; set "
                f'trip_on = "{name}.tripped" on the loops that it guards'
            )
        yield from (f"{config.path_of(name)}: {risk}" for risk in block.risks(config.blocks))
        for key in block.FAULTS:
            if lookup(block, key) not in _NO_FAULT and _reads_device(config, name):
                yield _injected(f"{config.path_of(name)}.{key}")
        if block.code_file:
            path = config.path_of(name)
            yield (
                f"{path}: the {path.partition('.')[0]} file {block.code_file} is Python code, "
                "which is run whenever this config is loaded; use it only if you trust it"
            )


def _in_events(config: Config, safe: Mapping[str, Safe]) -> Iterator[str]:
    blocks = config.blocks
    feeds = defaultdict(list)
    for name in safe if config.changes else ():
        for block in cascade.behind(config.output[name].source, blocks):
            feeds[block].append(name)
    for event, name, key, value in config.changes:
        where = f"event.{event}: {config.path_of(name)}"
        if key in blocks[name].FAULTS and value not in _NO_FAULT and _reads_device(config, name):
            yield _injected(f"{where}.{key}")
        if blocks[name].can_trip and key.endswith(("setpoint", "high", "low")):
            try:
                changed = config.changed_block(name, blocks[name], {key: value})
            except InputError:  # it is valid only after an earlier event
                continue
            known = set(blocks[name].risks(blocks))
            yield from (f"{where}: {risk}" for risk in changed.risks(blocks) if risk not in known)
        for output in feeds[name] if isinstance(value, float) else ():
            later = safe_values(config, output, _just(name, key, float(value)))
            if later.on_stop != safe[output].on_stop:
                yield f"{where}.{key} changes what a stop sends to output.{output}; set its safe"


def _on_links(config: Config) -> Iterator[str]:
    for place, changes in config.link_changes.items():
        if any(change.faults.is_active for change in changes):
            yield _injected(f"{place}.link")


def _on_modbus(config: Config) -> Iterator[str]:
    for name, unit in config.modbus.items():
        scheme, host, _ = unit.endpoint
        if unit.listen and scheme != "rtu" and not host.startswith(("127.", "::1")):
            yield f"modbus.{name}: Modbus has no login, so all who reach {host} can set its inputs"
    setpoints = {block.drivers().get("setpoint") for block in config.scored.values()}
    for section in ("input", "output"):
        for name, keys in getattr(config, section).items():
            if not keys.modbus:
                continue
            where, unit = f"{section}.{name}", config.modbus[keys.modbus]
            meant = meant_by(str(keys.at.address))
            if meant and meant.table == keys.at.table and keys.at.address > 30000:
                yield f'{where}: addresses count from 0; a manual\'s {keys.at.address} is "{meant}"'
            if section == "input" and unit.address and keys.stale_after < 2 * unit.every:
                yield f"{where}: it is read less often than stale_after allows; shorten every"
            if section == "input" and not keys.valid and name in setpoints:
                yield f"{where}: it is a setpoint, and any number is taken; limit it with valid"
            if section == "output" and not keys.is_switched:
                yield from (f"{where}: {risk}" for risk in _misfits(config, keys))


def _misfits(config: Config, output: Output) -> Iterator[str]:
    low, high = LIMITS[output.type]
    ends = [end / output.scale_ for end in output.range or config.scale(output.source).range or ()]
    if any(not low <= round(end) <= high for end in ends):
        yield f"it goes beyond what {output.type} holds, and is cut off there; change type or scale"
    if ends and output.type != "float32" and abs(ends[1] - ends[0]) < 50:
        yield f"its whole range is only {abs(ends[1] - ends[0]):g} counts; set range or scale"


def _just(name: str, key: str, value: float) -> Numbers:
    return lambda *place: value if place == (name, key) else None


def _reads_device(config: Config, name: str) -> bool:
    return cascade.is_real(config.blocks[name].measured(), config.blocks)


def _injected(where: str) -> str:
    return f"{where} injects a fault into a real signal; remove it before you trust this loop"
