"""Follow a loop's relay tests from outside the scan, have each judged, and say how it stands."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.blocks.loop import relay
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.blocks.loop.relay_table import WATCHED
from softpid.blocks.tables import lookup
from softpid.engine.llvm.event_table import due_at
from softpid.engine.machine import Machine, Trace
from softpid.engine.memory import Write
from softpid.graph.arrays import Array, Indices
from softpid.tuning.autotune.judge import Judgement, Terms, judge, refusal
from softpid.tuning.autotune.swings import Swings
from softpid.tuning.proposal import Method

SMITH = "a relay test knows nothing of the Smith predictor; use `softpid tune`"
_REASONS = {
    relay.STOPPED: "it was stopped, by a command or a change of mode",
    relay.FAULT: "the PV was not good, or the loop was off, tripped or tracking",
    relay.PV_LIMIT: "the PV reached a limit; lower relay.amplitude or widen relay.pv_limits",
    relay.TIMED_OUT: "it timed out; start from a steady PV, and raise relay.amplitude if the PV "
    "hardly moved, or else relay.timeout",
    relay.NO_ROOM: "the output is at a limit, so it cannot swing both ways; move it away first",
    relay.UNSTEADY: "the PV never settled at its setpoint; let it, or test in manual",
    relay.NEW_SETPOINT: "the setpoint moved, so the loop was given back; pause any program first",
    relay.UPSET: "the PV stopped cycling, so something upset it; test again when all is calm",
}


class Referee:
    """It keeps the latest test only."""

    def __init__(self, machine: Machine, name: str) -> None:
        self.machine, self.name, self.loop = machine, name, machine.config.loop[name]
        self.phase, self.swings, self.judgement = relay.IDLE, Swings(), Judgement()
        self._judged, self._has_gap = 0, False

    def watch(self, ticks: Indices, columns: Iterable[Array], *, after_gap: bool = False) -> None:
        """Take the next ticks of the `WATCHED` signals."""
        phase, *signals = columns
        testing = phase == relay.TESTING
        self._has_gap |= after_gap
        begins = np.flatnonzero(testing & (np.r_[self.phase, phase[:-1]] != relay.TESTING))
        if len(begins):
            self.swings, self.judgement = Swings(), Judgement()
            self._judged, self._has_gap = 0, after_gap and not begins[-1]
            testing[: begins[-1]] = False
        if testing.any() and not self.judgement.is_final:
            time = np.asarray(ticks[testing] * self.machine.config.tick, float)
            self.swings.add(time, *(signal[testing] for signal in signals))
        self.phase = float(phase[-1])

    @property
    def is_testing(self) -> bool:
        return self.phase == relay.TESTING and not self.judgement.is_final

    def _now(self, key: str) -> object:
        if self.machine.can_write(self.name, key):
            return self.machine.setting(self.name, key)
        return lookup(self.loop, key)

    @property
    def _most_cycles(self) -> float:
        return max(float(str(self._now("relay.cycles"))), relay.FEWEST_CYCLES)

    def _gains(self) -> dict[str, object]:
        """Those that commands and events may have changed."""
        machine, gains = self.machine, dict[str, object]()
        for gain in (*STANDARD, *PARALLEL):
            if machine.can_write(self.name, key := f"pid.{gain}"):
                value = machine.setting(self.name, key)
                gains[gain] = value if machine.is_set(self.name, key, value) else None
        return gains

    def _terms(self) -> Terms:
        rule, kind, ms = (str(self._now(f"relay.{key}")) for key in ("rule", "kind", "ms"))
        now = {k: self._now(f"pid.{k}") for k in ("derivative_filter", "pv_filter", "b", "c")}
        pid = self.loop.pid.model_copy(update={k: v for k, v in now.items() if v is not None})
        return Terms(
            Method(rule.replace("_", "-"), kind, ms=float(ms)),
            Gains.of(pid),
            self.loop.every or self.machine.config.tick,
            series=pid.form == "series",
            present=None if self.loop.schedule else Gains.of(pid.model_copy(update=self._gains())),
        )

    def case(self) -> Callable[[], Judgement] | None:
        """What there is to judge, once for each new cycle. It may run on any thread."""
        cycles = len(self.swings.ends)
        if not self.is_testing:
            return None
        if self.loop.smith:
            return partial(refusal, SMITH)
        if self._has_gap:
            return partial(refusal, "part of its record was lost; run it at a lower --speed")
        if cycles < max(self._judged + 1, relay.FEWEST_CYCLES):
            return None
        self._judged = cycles
        return partial(judge, self.swings.binned(), self._terms(), self._most_cycles / cycles)

    def rule(self, judgement: Judgement) -> list[Write]:
        """The stores that tell the scan of a judgement."""
        self.judgement, values = judgement, {"verdict": judgement.verdict}
        if (proposal := judgement.proposal) and proposal.relay:
            values["found_gain"] = proposal.gains.sign * proposal.relay["ultimate_gain"]
            values["found_period"] = proposal.relay["ultimate_period"]
        stores = (self.machine.writes(self.name, f"relay.{k}", v) for k, v in values.items())
        return [write for writes in stores for write in writes]

    def status(self) -> dict[str, object]:
        """How the test stands. A finished one has a `proposal`, and an aborted one a `reason`."""
        found: dict[str, object] = {"cycles": len(self.swings.ends), "elapsed": self.swings.elapsed}
        if self.phase in _REASONS:
            return {"state": "aborted", **found, "reason": _REASONS[self.phase]}
        if self.is_testing:
            found["waiting"] = self.swings.began is None
            return {"state": "testing", **found, **self._outlook()}
        if not self.judgement.proposal:
            return {"state": "aborted", **found, **self.judgement.findings}
        tuned = self.judgement.proposal.report(self.loop.pid)
        proposal = {"kc": tuned.kc, "ti": tuned.ti, "td": tuned.td, "action": tuned.action}
        found |= {"proposal": proposal, "form": tuned.form}
        return {"state": "done", **found, **self.judgement.findings}

    def _outlook(self) -> Mapping[str, float | None]:
        """Doubt falls with the root of the record's length, which tells how much more is needed."""
        swings = self.swings
        if not swings.ends:
            return {"progress": 0.0, "time_left": None}
        wanted = max(math.ceil(self._judged * self.judgement.wanted - 1e-9), relay.FEWEST_CYCLES)
        end = swings.ends[-1] + max(wanted - len(swings.ends), 0) * swings.period
        left = max(end - swings.elapsed, 0.0)
        return {"progress": swings.elapsed / (swings.elapsed + left), "time_left": left}


class Referees:
    """For a simulation: each verdict comes on the same tick, however fast the computer is."""

    def __init__(self, machine: Machine) -> None:
        self.machine, config = machine, machine.config
        self.of: dict[str, Referee] = {}
        self._starts: list[int] = []
        for event, loop, key, _ in config.changes:
            if key == "relay.start":
                self.expect(loop, math.ceil(due_at(config.event[event].at / config.tick)))

    def expect(self, loop: str, tick: int) -> None:
        self.of.setdefault(loop, Referee(self.machine, loop))
        self._starts.append(tick)

    def stride(self, most: int) -> int:
        """How many ticks may be run before the next `watch`."""
        now, tick = self.machine.next_tick, self.machine.config.tick
        running = (one.swings.elapsed for one in self.of.values() if one.is_testing)
        strides = [max(int(elapsed / tick / 50), 10) for elapsed in running]
        return min([most, *strides, *(start - now + 1 for start in self._starts if start >= now)])

    def watch(self, trace: Trace) -> None:
        ticks = np.arange(trace.first_tick, self.machine.next_tick)
        for name, referee in self.of.items():
            referee.watch(ticks, [trace[f"{name}.{port}"] for port in WATCHED])
            if case := referee.case():
                self.machine.apply(referee.rule(case()))
