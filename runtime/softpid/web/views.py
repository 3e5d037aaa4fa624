"""What one page shows besides the board: a block's faceplate, and a diagram of the wiring."""

from collections.abc import Sequence

from softpid.blocks import cascade
from softpid.blocks.block import Block
from softpid.blocks.tables import lookup
from softpid.live.scan.frames import Frame
from softpid.live.session import Session
from softpid.web import diagram
from softpid.web.pens import Columns, full_name, listed

MOST_DISTURBANCES = 100


class LiveDiagram:
    """A drawing, and the live values of the signals on it."""

    def __init__(self, session: Session, systems: Sequence[Sequence[str]]) -> None:
        self.layout, signals = diagram.draw(session.config, systems)
        self._columns = Columns(session.config, session.runtime.columns, signals)

    def values(self, frame: Frame) -> list[float | None]:
        return listed(self._columns.read(frame.row))


class Faceplate:
    """One block, among the blocks of `system` that it is wired to."""

    def __init__(self, session: Session, name: str, system: Sequence[str]) -> None:
        self.session, self.name = session, name
        config = session.config
        block = config.blocks[name]
        self._pens = block.pens(name)
        ports = [] if block.has_alarms else list(block.ports)
        signals = [*self._pens.values(), *(full_name(name, port) for port in ports)]
        self._columns = Columns(config, session.runtime.columns, signals)
        self._disturbances = self._find_disturbances(system)
        self._sensors = self._find_sensors(block)
        self.layout: dict[str, object] = {
            "name": name,
            "pens": list(self._pens),
            "ports": [
                {"port": port, "meaning": block.ports[port].meaning}
                | config.scale(full_name(name, port))._asdict()
                for port in ports
            ],
            "disturbances": [
                {"path": f"plant.{plant}.{key}", "label": signal}
                | {"unit": config.scale(signal).unit if key != "offset" else ""}
                for plant, key in self._disturbances
                for signal in [f"{plant}.{key.removeprefix('inputs.')}"]
            ],
            "sensors": [
                {"name": sensor, "path": f"{config.path_of(sensor)}.{prefix}"}
                | {"unit": config.scale(f"{sensor}.pv").unit}
                for sensor, prefix in self._sensors
            ],
        }
        self.layout["trips"] = lookup(block, "alarms.trip") if block.has_alarms else []
        self.layout["currents"] = self._has_currents(block) if name in config.loop else {}
        self.layout |= block.faceplate(name, {other: config.blocks[other] for other in system})

    def _has_currents(self, block: Block) -> dict[str, bool]:
        """A simulated instrument has one. A device has only if its wiring says so."""
        config, wire = self.session.config, block.measured()
        keys = (config.input[name] for name in cascade.devices(wire, config.blocks))
        reads_ma = lookup(block, "sensor.signal") == "ma" or any(k.signal == "ma" for k in keys)
        sends_ma = any(k.source == f"{self.name}.out_ma" for k in config.output.values())
        is_real = cascade.is_real(wire, config.blocks)
        return {"pv": reads_ma or not is_real, "out": sends_ma or not is_real}

    def _find_disturbances(self, system: Sequence[str]) -> list[tuple[str, str]]:
        plants, machine = self.session.config.plant, self.session.runtime.machine
        names = [self.name] if self.name in plants else [k for k in system if k in plants]
        found = [(name, f"inputs.{key}") for name in names for key in plants[name].inputs]
        found += [(name, "offset") for name in names]
        return [place for place in found if machine.can_write(*place)][:MOST_DISTURBANCES]

    def _find_sensors(self, block: Block) -> list[tuple[str, str]]:
        """Simulated transmitters that this block reads through, each with the start of its keys."""
        config = self.session.config
        blocks = config.blocks
        wire = block.measured() or getattr(block, "input", None)
        if not config.plant or cascade.is_real(wire, blocks):
            return []
        behind = [name for name in cascade.origins(wire, blocks) if name in config.sensor]
        faults = ((name, key) for name in (self.name, *behind) for key in blocks[name].FAULTS)
        return [(name, key.removesuffix("fault")) for name, key in faults if key.endswith("fault")]

    def values(self, frame: Frame) -> dict[str, object]:
        value = self.session.commands.value
        numbers = listed(self._columns.read(frame.row))
        state = self.session.state(self.name, frame) | dict(zip(self._pens, numbers, strict=False))
        return {
            # A plant's ports have names of the user's own, which must not pass for a loop's.
            "state": {"pv": state["pv"]} if self.name in self.session.config.plant else state,
            "ports": numbers[len(self._pens) :],
            "settings": self.session.config.blocks[self.name].settings(self._setting),
            "disturbances": [value(*place) for place in self._disturbances],
            "sensors": [
                {key: value(name, prefix + key) for key in ("fault", "drift")}
                for name, prefix in self._sensors
            ],
        }

    def _setting(self, key: str) -> object:
        """The value in force."""
        if self.session.runtime.machine.can_write(self.name, key):
            return self.session.commands.value(self.name, key)
        return lookup(self.session.config.blocks[self.name], key)
