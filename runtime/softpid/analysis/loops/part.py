"""The blocks of a config that are wired together, linearised at rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from softpid.analysis.loops.linearize import Cut, linearize
from softpid.analysis.loops.scanned import Scanned
from softpid.analysis.lti.statespace import StateSpace
from softpid.analysis.lti.zpk import Zpk, ZpkSum
from softpid.blocks.cascade import upstream
from softpid.blocks.keys import SignalName
from softpid.config.model import SECTIONS, Config
from softpid.engine.building.evaluate import Evaluator
from softpid.engine.building.network import Network
from softpid.engine.building.rest import find_rest
from softpid.engine.building.systems import System
from softpid.errors import InputError
from softpid.graph.terms import Term

_LEAST_PULSE_DELAY = 0.15  # in periods


class NoModelError(InputError):
    """A loop has no linear model. The message says why."""


class Part:
    """Blocks that are wired together, and so are linearised together."""

    def __init__(self, config: Config, system: System, *, selected: bool = False) -> None:
        self.config, self.system, self.selected = config, system, selected
        self.loops = [name for name in system.blocks if name in config.loop]
        self.plants = [name for name in system.blocks if name in config.plant]
        self.disturbances = [
            f"{name}.{key}"
            for name in self.plants
            for key, source in config.plant[name].inputs.items()
            if not isinstance(source, SignalName)
        ]
        self.inputs = [*(f"{name}.out" for name in self.loops), *self.disturbances]
        self.outputs = [f"{name}.{port}" for name in self.loops for port in ("pv", "pv_true")]
        self._transfers: dict[tuple[str, str], ZpkSum] = {}

    def with_selected(self, loop: str) -> "Part":
        """With every selector choosing this loop, which may give another state of rest."""
        wires, changes = [f"{loop}.out"], {}
        for wire in wires:
            for name in self.system.blocks:
                block = self.config.blocks[name]
                if wire in block.candidates() and name not in changes:
                    changes[name] = [wire] * len(block.candidates())
                    wires.append(f"{name}.out")
        config = self.config.with_values({f"block.{k}.inputs": v for k, v in changes.items()})
        return Part(config, self.system, selected=True)

    def cut_from(self, config: Config) -> Config:
        """The config with these blocks and their events alone."""
        kept = self.system.blocks
        document = {k: v for k, v in config.to_dict().items() if k not in ("output", "mqtt")}
        for section in document.keys() & SECTIONS:
            document[section] = {k: v for k, v in document[section].items() if k in kept}
        events = sorted({change.event for change in config.changes if change.block in kept})
        document["event"] = [document["event"][index] for index in events]
        return Config.from_dict(document, folder=config.folder, source=config.source)

    @cached_property
    def _network(self) -> Network:
        return Network(self.config, [self.system])

    @cached_property
    def _rest(self) -> Evaluator:
        return find_rest(self._network)

    def _terms(self, signals: Sequence[str]) -> list[Term]:
        return [self._network.signals[name].value for name in signals]

    def value(self, signal: str) -> float:
        """At the operating point."""
        return float(self._rest(self._network.signals[signal].value))

    @cached_property
    def pulses(self) -> dict[str, tuple[SignalName, float]]:
        """Each PWM block's input and period."""
        blocks = self._network.blocks
        return {name: pulses for name, block in blocks.items() if (pulses := block.pulses())}

    def _cut(self, inputs: Sequence[str]) -> Cut:
        # A pulse ends on the latest duty, so it is late by (duty - 1/2) periods. Below half duty
        # that is a lead, which the ripple eats up.
        signals, late = self._network.signals, {}
        for name, (duty, period) in self.pulses.items():
            delay = period * max(self.value(duty) / 100 - 0.5, _LEAST_PULSE_DELAY)
            late[signals[f"{name}.out"].value] = signals[duty].value, delay
        return Cut(self._terms(inputs), late=late)

    @cached_property
    def _feedforwards(self) -> dict[str, Term]:
        wires = {name: self.config.loop[name].feedforward for name in self.loops}
        signals = self._network.signals
        return {name: signals[w].value for name, w in wires.items() if isinstance(w, SignalName)}

    @cached_property
    def linear(self) -> StateSpace:
        """With blocks and feedforward taken as continuous."""
        signals = self._network.signals
        added = {signals[f"{name}.out"].value: term for name, term in self._feedforwards.items()}
        graph = replace(self._cut(self.inputs), added=added)
        return linearize(self._rest, self._terms(self.outputs), graph, self.config.tick)

    @cached_property
    def scanned(self) -> Scanned:
        """With readings in % of each loop's range."""
        signals = self._network.signals
        readings = {
            (name, port): signals[f"{name}.{port}"].value * (100 / self.span(name))
            for name in self.loops
            for port in ("pv", "sp")
        }
        readings |= {(name, "added"): term for name, term in self._feedforwards.items()}
        graph = self._cut([f"{name}.out" for name in self.loops])
        return Scanned(self._rest, graph, self.loops, readings, self.config.tick)

    def transfer(self, output: str, source: str) -> ZpkSum:
        """In the signals' own units."""
        if (output, source) not in self._transfers:
            found = self.linear.transfer(self.outputs.index(output), self.inputs.index(source))
            self._transfers[output, source] = found
        return self._transfers[output, source]

    def span(self, loop: str) -> float:
        low, high = self.config.loop[loop].sensor.range
        return high - low

    def in_percent(self, loop: str, port: str, source: str) -> ZpkSum:
        scale = Zpk(100 / self.span(loop), held=False)
        return self.transfer(f"{loop}.{port}", source).times(scale)

    def check(self, loop: str) -> None:
        if not self.plants or self.config.loop[loop].devices(self.config.blocks):
            raise NoModelError(
                f"loop.{loop} has no simulated plant behind its PV; fit one with "
                "`softpid identify`, and give it as --tf or as a transfer plant"
            )
        blocks = self.config.blocks
        for name in (name for name in self.system.blocks if blocks[name].is_opaque):
            if loop in upstream(name, blocks) and name in upstream(loop, blocks):
                raise NoModelError(
                    f"loop.{loop} acts through block.{name}, whose memory no linear model shows; "
                    "study it with `softpid simulate` or `softpid sweep`"
                )

    def off_setpoint(self, loop: str) -> bool:
        """Whether a loop in auto rests away from its setpoint, for want of range."""
        miss = abs(self.value(f"{loop}.sp") - self.value(f"{loop}.pv_true")) / self.span(loop)
        integrates = self.transfer(f"{loop}.pv", f"{loop}.out").integrators > 0
        return self.config.loop[loop].mode == "auto" and miss > 1e-4 and not integrates

    def why_deaf(self, loop: str) -> str:
        where = f"loop.{loop}: its output does not move its PV"
        if self.transfer(f"{loop}.pv_true", f"{loop}.out"):
            return (
                f"{where}, because the PV rests at {self.value(f'{loop}.pv_true'):.4g}, outside "
                "the sensor's range, or the sensor has a fault; check the range and the setpoint"
            )
        return (
            f"{where} at the operating point; check the wiring, and that no limit or "
            "untuned secondary stands in the way"
        )

    def plant_transfers(self, plant: str) -> dict[str, ZpkSum]:
        """From each input of a plant to each of its outputs, in its own units."""
        block = self.config.plant[plant]
        inputs, outputs = list(block.inputs), [p for p in block.ports if p not in block.inputs]
        y, u = (self._terms([f"{plant}.{port}" for port in ports]) for ports in (outputs, inputs))
        linear = linearize(self._rest, y, Cut(u), self.config.tick)
        return {
            f"{output}/{source}": transfer
            for row, output in enumerate(outputs)
            for column, source in enumerate(inputs)
            if (transfer := linear.transfer(row, column))
        }
