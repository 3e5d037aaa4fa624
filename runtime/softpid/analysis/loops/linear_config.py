"""A config, linearised at its operating point."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from softpid.analysis.loops.closed import Closed
from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.part import NoModelError, Part
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import closed_secondary
from softpid.analysis.loops.scanned import READINGS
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

    def notes(self, loop: str, process: Process | None = None) -> list[str]:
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
        if process and process.others and (slow := process.coupling.out_of_step):
            rough = "Ms and the phase and delay margins" if process.coupling.counts else "all these"
            notes.append(
                f"The period of {slow[0].name} does not divide this loop's, so {rough} are "
                "estimates that take its hold as dead time."
            )
        cycle = process.ultimate.period if process and part.pulses and process.ultimate else None
        for name, (_, period) in part.pulses.items():
            if cycle and period > cycle / 6:
                notes.append(
                    f"The period of {name} is long for this loop, so its ripple takes part and "
                    f"these margins are rough. Simulate, or shorten it to {cycle / 8:.2g} s."
                )
        if keys.link:
            notes.append("The link's jitter and lost samples are left out; its delay is included.")
        return notes

    def period(self, name: str) -> float:
        """Of a loop or, for any other name, of the scan."""
        loop = self.config.loop.get(name)
        return (loop and loop.every) or self.config.tick

    def process(self, loop: str, *, alone: bool = False) -> Process:
        """What a loop's controller sees. Its primaries are open and its secondaries closed. Other
        loops in auto are closed too or, if it is taken `alone`, only add their feedforward."""
        part, above = self.parts[loop], self.primaries(loop)
        part.check(loop)
        scanned, gains = part.scanned, {}
        for name in (name for name in part.loops if name not in (loop, *above)):
            is_below = loop in self.primaries(name)
            if is_below or self.config.loop[name].mode == "auto":
                gains[name] = self.gains(name) if is_below or not alone else Gains()
        gains |= dict.fromkeys(scanned.holds, Gains())
        readings = {name: READINGS if gains[name] else ("added",) for name in gains}
        names = [loop, *scanned.coupled(loop, readings)]

        def row(name: str, reading: str) -> list[ZpkSum]:
            return [scanned.transfer(name, reading, source) for source in names]

        if not any(row(loop, "pv")):
            raise NoModelError(part.why_deaf(loop))
        others = []
        for place, name in enumerate(names[1:], 1):
            other = Closed(name, Gains(), self.period(name), (), (), row(name, "added"))
            if gains.get(name):
                seen = row(name, "pv")
                seen[place] += self._predictor(name)
                other = other._replace(gains=gains[name], pv=seen, sp=row(name, "sp"))
            others.append(other)
        poles, recycle_poles = scanned.poles({name: readings.get(name, READINGS) for name in names})
        predictor = self._predictor(loop)
        outline = ZpkSum(predictor.paths[:1]) if predictor else self._outline(loop, others)
        period, own = self.period(loop), self.gains(loop)
        pv, sp = row(loop, "pv"), row(loop, "sp")
        return Process(pv, period, poles, own, others, recycle_poles, outline, predictor, sp)

    def _predictor(self, loop: str) -> ZpkSum:
        """A Smith predictor's model without its dead time, less the model with it."""
        smith = self.config.loop[loop].smith
        if smith is None:
            return ZpkSum()
        model = read(smith.model, f"loop.{loop}.smith", smith.constants, SECONDS[smith.time_unit])
        late = model.paths[0] * Zpk(100 / self.parts[loop].span(loop))
        return ZpkSum((replace(late, delay=0.0), late * Zpk(-1.0)))

    def _outline(self, loop: str, others: Sequence[Closed]) -> ZpkSum | None:
        """The plant with its blocks as continuous, and a secondary as a lag and a dead time."""
        part, closed = self.parts[loop], [other.name for other in others if other.gains]
        if not closed:
            return part.in_percent(loop, "pv", f"{loop}.out") if others else None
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
