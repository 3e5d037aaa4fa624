"""Relay tests on running loops: what each command writes, and how a test stands."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from softpid.blocks.keys import Setting
from softpid.blocks.loop import relay
from softpid.blocks.loop.loop import Loop
from softpid.blocks.loop.relay_table import WATCHED, Relay
from softpid.blocks.ports import GOOD
from softpid.blocks.tables import leaves
from softpid.config.messages import validate
from softpid.errors import InputError, log, nearest
from softpid.live.scan.runtime import Runtime

if TYPE_CHECKING:
    from softpid.tuning.autotune.judge import Judgement
    from softpid.tuning.autotune.referee import Referee

ACTIONS = ("start", "abort", "accept", "discard")
SETTINGS = tuple(key for key in Relay.model_fields if key not in ("start", "abort"))
_BEHIND = 10  # scans, by which a status may lag
_LIMITS = ("relay.pv_limits", "relay.output_limits")
_ENDS = [f"{key}.{end}" for key in _LIMITS for end in (0, 1)]


@dataclass
class _Tested:
    referee: "Referee"
    cursor: int
    judging: "tuple[object, Future[Judgement]] | None" = None  # with the record that it is of
    dismissed: object = None  # the record whose result was accepted or discarded
    is_restarted: bool = False  # or else was replaced by a new start

    @property
    def is_shown(self) -> bool:
        """A start that faults on its first tick leaves no record, and must still be reported."""
        has_faulted = self.is_restarted and self.referee.phase == relay.FAULT
        return has_faulted or self.dismissed is not self.referee.swings


def _log_verdict(referee: "Referee") -> None:
    found, name = referee.judgement.proposal, referee.name
    if not referee.is_testing:
        said = referee.status().get("reason", "it has a proposal")
        log.info("%s: the relay test has ended: %s", name, said)
    if found and found.gains.action != referee.loop.pid.action:
        log.warning(
            '%s: it needs action = "%s", and in auto would run away', name, found.gains.action
        )


class Autotuning:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self._loops, self._cursor = runtime, list(runtime.config.loop), 0
        self._phases = np.array([runtime.columns[f"{k}.relay_phase"] for k in self._loops], int)
        self._tested: dict[str, _Tested] = {}
        self._judge = ThreadPoolExecutor(1, "softpid autotune")

    def watch(self) -> None:
        """Follow the tests, which commands and events start, and have each new cycle judged."""
        phases = self.runtime.frames(self._cursor, self._phases)
        for index in np.flatnonzero(phases.values.any(0)).tolist():
            if (name := self._loops[index]) not in self._tested:
                from softpid.tuning.autotune.referee import Referee

                self._tested[name] = _Tested(Referee(self.runtime.machine, name), self._cursor)
        self._cursor = phases.cursor
        for tested in self._tested.values():
            self._follow(tested)

    def _follow(self, tested: _Tested) -> None:
        runtime, referee = self.runtime, tested.referee
        columns = [runtime.columns[f"{referee.name}.{port}"] for port in WATCHED]
        ticks, values, tested.cursor, lost = runtime.frames(tested.cursor, columns)
        if len(ticks):
            referee.watch(ticks, values.T, after_gap=lost > 0)
        if not tested.judging and (case := referee.case()):
            tested.judging = referee.swings, self._judge.submit(case)
        if tested.judging and (tested.judging[1].done() or not runtime.running):
            (swings, judged), tested.judging = tested.judging, None
            if swings is referee.swings and referee.is_testing:
                runtime.post(referee.rule(judged.result()))
                _log_verdict(referee)

    def status(self, name: str) -> dict[str, object] | None:
        """None before the first test, and once its result is accepted or discarded."""
        if self.runtime.scans - self._cursor > (_BEHIND if self.runtime.running else 0):
            self.watch()
        tested = self._tested.get(name)
        return tested.referee.status() if tested and tested.is_shown else None

    def is_testing(self, name: str) -> bool:
        self.watch()  # a command must not be let through on an old view
        tested = self._tested.get(name)
        return tested is not None and tested.referee.is_testing

    def keys(self, name: str, loop: Loop, command: Mapping[str, object]) -> dict[str, Setting]:
        """What to write: keys of the relay or, to accept a proposal, gains."""
        settings = dict(command)
        action = str(settings.pop("autotune")).strip().lower()
        if action not in ACTIONS:
            raise InputError(f"autotune: {action[:40]!r} is unknown; {nearest(action, ACTIONS)}")
        if settings and action != "start":
            raise InputError(f'autotune: send "{action}" alone')
        testing = self.is_testing(name)
        if testing != (action == "abort"):
            problem = 'a test is running; send "abort" first' if testing else "no test is running"
            raise InputError(f"autotune: {problem}")
        if action == "start":
            return self._start(name, settings)
        if action == "abort":
            return {"relay.abort": True}
        if action == "discard":
            return {}
        proposal = (self.status(name) or {}).get("proposal")
        if not isinstance(proposal, dict):
            raise InputError('autotune: there is no proposal; send "start" and let the test finish')
        if (found := proposal.pop("action")) != loop.pid.action:
            raise InputError(
                f'autotune: the test found that the loop needs action = "{found}", which cannot '
                "change in a run; set it in the file and restart"
            )
        return proposal

    def done(self, name: str, action: str) -> None:
        """After a command has been taken."""
        action = action.strip().lower()
        if action != "abort" and (tested := self._tested.get(name)):
            tested.dismissed, tested.is_restarted = tested.referee.swings, action == "start"

    def _start(self, name: str, settings: Mapping[str, object]) -> dict[str, Setting]:
        for key in settings:
            if key not in SETTINGS:
                hint = nearest(key, SETTINGS)
                raise InputError(f"autotune: unknown setting {key[:80]!r}; {hint}")
        frame, loop = self.runtime.latest(), self.runtime.config.loop[name]
        if frame and (frame[f"{name}.quality"] != GOOD or frame[f"{name}.tripped"]):
            raise InputError("autotune: it needs a good PV and a loop that is not tripped")
        # Every setting is written, so that none lingers from an earlier test.
        checked = validate(Relay, loop.relay.model_dump() | dict(settings), "relay")
        low, high = checked.pv_limits or (-np.inf, np.inf)
        if frame and not low < (pv := frame[f"{name}.pv"]) < high:
            raise InputError(f"autotune: the PV, {pv:.4g}, is outside pv_limits; move either")
        keys = {f"relay.{key}": getattr(checked, key) for key in SETTINGS}
        blank = dict.fromkeys([*(key for key in keys if key not in _LIMITS), *_ENDS])
        return blank | dict(leaves(keys)) | {"relay.start": True}
