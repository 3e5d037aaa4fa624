"""A config, linearised at its operating point."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.part import NoModelError, Part
from softpid.analysis.loops.process import Closed, Process
from softpid.analysis.loops.reduction import closed_secondary
from softpid.analysis.lti.zpk import Zpk, ZpkSum, read
from softpid.blocks.cascade import drivers, selector
from softpid.config.model import Config
from softpid.config.paths import match
from softpid.engine.building.systems import systems
from softpid.errors import InputError, nearest
from softpid_plants.transfer import SECONDS


class Model:
    """The linear model of a config, about the state in which each loop holds its setpoint."""

    def __init__(self, config: Config) -> None:
        self.config = config
        biases = [f"loop.{n}.pid.bias" for n, keys in config.loop.items() if keys.mode == "auto"]
        at_setpoint = config.with_values(dict.fromkeys(["event", *biases]))
        parts = [Part(at_setpoint, system) for system in systems(at_setpoint)]
        self.parts = {name: part for part in parts for name in part.system.blocks}
        for name in config.loop:
            if selector(name, {k: config.blocks[k] for k in self.parts[name].system.blocks}):
                self.parts[name] = self.parts[name].with_selected(name)
        self.retuned: dict[str, Gains] = {}

    def gains(self, loop: str) -> Gains:
        return self.retuned[loop] if loop in self.retuned else self.configured(loop)

    def configured(self, loop: str) -> Gains:
        """A schedule is read at the operating point."""
        tuning, schedule = self.config.loop[loop].pid, self.config.loop[loop].schedule
        if schedule:
            at = self.parts[loop].value(schedule.signal)
            found = {k: np.interp(at, schedule.points, getattr(schedule, k)) for k in schedule.keys}
            tuning = tuning.model_copy(update=found)
        return Gains.of(tuning) if tuning.has_gain else Gains.of(tuning.changed(kc=1)).retuned(0.0)

    def find(self, loop: str | None) -> list[str]:
        """One loop by name, or all, with each secondary before its primary."""
        loops = self.config.loop
        if loop is None:
            return sorted(loops, key=lambda name: -len(self.primaries(name)))
        if name := match(loop, loops):
            return [name]
        raise InputError(f"there is no loop {loop!r}; {nearest(loop, loops)}")

    def primaries(self, loop: str) -> list[str]:
        """The loops above this one in a cascade, nearest first."""
        chain = [loop]
        for name in chain:
            above = drivers(self.config.loop[name].setpoint, self.config.blocks)
            chain += [primary for primary in above if primary not in chain]
        return chain[1:]

    def notes(self, loop: str) -> list[str]:
        """Where the linear model tells less than the whole story."""
        part, keys, notes = self.parts[loop], self.config.loop[loop], []
        if part.off_setpoint(loop):
            notes.append(
                "No output holds the setpoint, so this is for the loop at rest at "
                f"{part.value(f'{loop}.out'):.3g}% with a PV of {part.value(f'{loop}.pv'):.4g}."
            )
        if keys.valve.stiction or keys.valve.backlash or keys.pid.deadband:
            notes.append(
                "Stiction, backlash and deadband are left out; they can make a loop cycle."
            )
        if keys.mode != "auto":
            notes.append(f'The mode is "{keys.mode}"; this is for auto, at the present output.')
        if part.selected:
            notes.append("This is for the loop while the selector passes its output on.")
        if keys.feedforward and len(part.loops) > 1 and self.period(loop) > self.config.tick:
            notes.append(
                "Feedforward is taken as continuous, which flatters a slow loop with a decoupler; "
                "simulate it too."
            )
        if keys.link:
            notes.append("The link's jitter and lost samples are left out; its delay is included.")
        return notes

    def period(self, loop: str) -> float:
        return self.config.loop[loop].every or self.config.tick

    def process(self, loop: str, *, alone: bool = False) -> Process:
        """What a loop's controller sees. Its primaries are open and its secondaries closed;
        other loops in auto are closed too, unless it is taken `alone`."""
        part, above = self.parts[loop], self.primaries(loop)
        part.check(loop)
        below = [name for name in part.loops if loop in self.primaries(name)]
        beside = [] if alone else [n for n in part.loops if self.config.loop[n].mode == "auto"]
        closed = [name for name in part.loops if name in {*below, *beside} - {loop, *above}]
        names = [loop, *part.coupled(loop, [name for name in closed if self.gains(name)])]

        def row(name: str, port: str) -> list[ZpkSum]:
            return [part.in_percent(name, port, f"{source}.out") for source in names]

        if not any(row(loop, "pv")):
            raise NoModelError(part.why_deaf(loop))
        outputs = [part.outputs.index(f"{name}.{port}") for name in names for port in ("pv", "sp")]
        sources = [part.inputs.index(f"{name}.out") for name in names]
        others = []
        for place, name in enumerate(names[1:], 1):
            seen = row(name, "pv")
            seen[place] += self._predictor(name)
            others.append(Closed(name, self.gains(name), self.period(name), seen, row(name, "sp")))
        predictor = self._predictor(loop)
        return Process(
            row(loop, "pv"),
            self.period(loop),
            part.linear.poles(outputs, sources),
            self.gains(loop),
            others,
            part.linear.recycle_poles(outputs, sources),
            ZpkSum(predictor.paths[:1]) if predictor else self._outline(loop, names),
            predictor,
        )

    def _predictor(self, loop: str) -> ZpkSum:
        """A Smith predictor's model without its dead time, less the model with it."""
        smith = self.config.loop[loop].smith
        if smith is None:
            return ZpkSum()
        model = read(smith.model, f"loop.{loop}.smith", smith.constants, SECONDS[smith.time_unit])
        late = model.paths[0] * Zpk(100 / self.parts[loop].span(loop))
        return ZpkSum((replace(late, delay=0.0), late * Zpk(-1.0)))

    def _outline(self, loop: str, closed: Collection[str]) -> ZpkSum | None:
        """The plant of a primary, with its secondary taken as a lag and a dead time."""
        part = self.parts[loop]
        inner = [name for name in closed if self.primaries(name)[:1] == [loop]]
        if len(inner) != 1:
            return None
        (name,) = inner
        final = self.final(name, closed)
        outer = part.in_percent(loop, "pv", f"{final}.out")
        middle = part.in_percent(name, "pv_true", f"{final}.out").single
        if middle is None or not outer.single:
            return None
        secondary = closed_secondary(self.process(name, alone=True))
        return outer.times(middle.inverse() * secondary) if secondary else None

    def final(self, loop: str, closed: Collection[str]) -> str:
        """The loop at the bottom of a cascade."""
        inner = [name for name in closed if self.primaries(name)[:1] == [loop]]
        return self.final(inner[0], closed) if inner else loop
