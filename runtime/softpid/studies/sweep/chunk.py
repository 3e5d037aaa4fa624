"""Run one chunk of a sweep as vector lanes. No run's result depends on the others in its chunk."""

import time
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from threading import Event
from typing import NamedTuple

import numpy as np

from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.engine.scores import SCORES
from softpid.errors import InputError
from softpid.graph.arrays import Array, Mask
from softpid.studies.sweep import settling
from softpid.studies.sweep.plan import Plan, Values, describe, horizon, last_ticks
from softpid.studies.sweep.settling import DIVERGED, NEVER, UNSTABLE, Reading, Statuses

MACHINE_BYTES = 2**26
SLICE_SECONDS = 0.25
FIRST_SLICE = 2**22  # lane-ticks, until the speed is known


class ChunkResult(NamedTuple):
    scores: Array  # [loop, score, run]
    status: Statuses
    seconds: float  # that the chunk took


@dataclass
class Crew:
    """How many threads share a chunk, and a flag that makes them give it up."""

    threads: int = 1
    stop: Event = field(default_factory=Event)


def run_chunk(plan: Plan, values: Values, crew: Crew) -> ChunkResult:
    start, count = time.perf_counter(), len(next(iter(values.values())))
    scores, status = (
        np.empty((len(plan.config.scored), len(SCORES), count)),
        np.empty(count, np.int8),
    )
    batches = list(plan.alike(values))
    while batches:
        runs = batches.pop()
        some = {path: lanes[runs] for path, lanes in values.items()}
        config = plan.config
        if plan.structural:
            config = config.with_values({path: float(some[path][0]) for path in plan.structural})
        try:
            batch = _Batch(config, some, crew)
            fits = batch.machine.size <= MACHINE_BYTES
        except ValueError as error:
            # Too large, or a constant cancels a term in some runs only: halves may do.
            if len(runs) == 1:
                run = describe({path: lanes[0] for path, lanes in some.items()})
                raise InputError(f"{error}\n  in the run with {run}") from None
            fits = False
        if fits or len(runs) == 1:
            scores[..., runs], status[runs] = batch.run()
        else:
            batches += reversed(np.array_split(runs, 2))
    return ChunkResult(scores, status, time.perf_counter() - start)


class _Batch:
    """Runs that share a machine."""

    def __init__(self, config: Config, values: Values, crew: Crew) -> None:
        self.config, self.values, self.crew = config, values, crew
        self.lanes = len(next(iter(values.values())))
        self.slice: float = FIRST_SLICE
        self.last = np.broadcast_to(last_ticks(config, values), self.lanes)
        self.horizon = int(np.max(horizon(config, values)))
        # The machine goes on past the end, where events that the run never saw must not act.
        varied = dict(values)
        duration = values.get("duration", config.duration or 0.0)
        for index, event in enumerate(config.event):
            at = values.get(f"event.{index}.at", event.at)
            if np.any(at > duration):
                varied[f"event.{index}.at"] = np.where(at > duration, NEVER, at + 0 * self.last)
        self.machine = Machine(config, record=(), varied=varied, endless=True)

    def run(self) -> tuple[Array, Statuses]:
        with np.errstate(all="ignore"):
            scores, lost, readings = self._run_to_end()
            judged = self
            if calm := settling.calmed(self.config, self.values):
                judged = _Batch(*calm, self.crew)
                readings = judged._run_to_end()[2]
            status, pinned = settling.judge(judged.machine, readings, judged._advance)
            for loop, lanes in zip(self.config.scored, pinned, strict=True):
                if lanes.any() and loop in self.config.loop:
                    status[np.flatnonzero(lanes)[judged._acts_wrongly(loop, lanes)]] = UNSTABLE
        lost |= ~np.isfinite(scores).all(axis=(0, 1))
        scores[..., lost], status[lost] = np.nan, DIVERGED
        return scores, status

    def _advance(self, count: int, lanes: Mask | None = None) -> None:
        """In slices of a fraction of a second, so that Ctrl-C is heard."""
        busy = max(self.lanes if lanes is None else int(lanes.sum()), 64)
        while count:
            if self.crew.stop.is_set():
                raise CancelledError
            ticks, start = min(max(int(self.slice / busy), 16), count), time.perf_counter()
            self.machine.advance(ticks, threads=self.crew.threads, lanes=lanes)
            speed = ticks * busy / (time.perf_counter() - start + 1e-6)
            self.slice = max(speed * SLICE_SECONDS, self.slice / 2)
            count -= ticks

    def _run_to_end(self) -> tuple[Array, Mask, list[Reading]]:
        """Each run's scores and whether it diverged, at its own end; and readings for `judge`."""
        scores = np.empty((len(self.config.scored), len(SCORES), self.lanes))
        lost = np.zeros(self.lanes, bool)
        ends = set(np.unique(self.last).astype(int).tolist())
        marks = [(self.horizon + 1) * quarters // 4 for quarters in (2, 3, 4)]
        readings = []
        travel = SCORES.index("travel")
        for tick in sorted({*marks, *ends, *(end + 1 for end in ends)}):
            self._advance(tick - self.machine.next_tick)
            if tick in ends or tick - 1 in ends:
                loops = self.machine.swept_scores().values()
                now = np.array([[loop[name] for name in SCORES] for loop in loops])
                np.copyto(scores, now, where=self.last == tick)
                # The last tick moves the valve, but its error lasts no time.
                np.copyto(scores[:, travel], now[:, travel], where=self.last == tick - 1)
            if tick - 1 in ends or tick in marks:
                reading = Reading.of(self.machine)
                lost |= reading.diverged & (self.last == tick - 1)
                readings += [reading] * marks.count(tick)
        return scores, lost, readings

    def _acts_wrongly(self, loop: str, lanes: Mask) -> Mask:
        """Whether a loop at its limit pushes the wrong way, by a bump test in manual."""
        path = f"loop.{loop}"
        twice = {key: np.tile(values[lanes], 2) for key, values in self.values.items()}
        twice[f"{path}.manual"] = np.repeat([30.0, 70.0], lanes.sum())
        config = self.config.with_values({f"{path}.mode": "manual"})
        machine = Machine(config, record=(), varied=twice, score_on="pv_true")
        machine.advance(self.horizon)
        shut, opened = machine.swept_scores()[loop]["ie"].reshape(2, -1)
        rise = (shut - opened) * (1 if config.loop[loop].pid.action == "reverse" else -1)
        return rise < -1e-6 * np.abs(shut)
