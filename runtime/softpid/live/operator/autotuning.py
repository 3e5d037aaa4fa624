"""Relay tests on running loops: what each command writes, and how a test stands."""

from collections.abc import Mapping

from softpid.blocks.block import leaves
from softpid.blocks.keys import Setting
from softpid.blocks.loop import relay
from softpid.blocks.loop.loop import Loop
from softpid.blocks.ports import GOOD
from softpid.errors import InputError, nearest
from softpid.live.scan.frames import Frame
from softpid.live.scan.runtime import Runtime

ACTIONS = ("start", "abort", "accept", "discard")
SETTINGS = tuple(key for key in relay.Relay.model_fields if key not in ("start", "abort"))
_LIMITS = ("relay.pv_limits", "relay.output_limits")
_ENDS = [f"{key}.{end}" for key in _LIMITS for end in (0, 1)]


class Autotuning:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self._dismissed: set[str] = set()

    def status(self, name: str, frame: Frame | None) -> dict[str, object] | None:
        """None before the first test, and once its result is accepted or discarded."""
        phase = frame[f"{name}.relay_phase"] if frame else relay.IDLE
        if phase == relay.TESTING:
            self._dismissed.discard(name)
        if not frame or phase == relay.IDLE or name in self._dismissed:
            return None
        from softpid.tuning import autotune

        values = {port: frame[f"{name}.{port}"] for port in autotune.PORTS}
        try:
            return autotune.status(self.runtime.config.loop[name], values)
        except (ValueError, ArithmeticError) as error:
            return {"state": "aborted", "cycles": 0, "reason": f"it gave no tuning: {error}"}

    def is_testing(self, name: str) -> bool:
        frame = self.runtime.latest()
        return frame is not None and frame[f"{name}.relay_phase"] == relay.TESTING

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
        proposal = (self.status(name, self.runtime.latest()) or {}).get("proposal")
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
        if action.strip().lower() in ("accept", "discard"):
            self._dismissed.add(name)
        else:
            self._dismissed.discard(name)

    def _start(self, name: str, settings: Mapping[str, object]) -> dict[str, Setting]:
        from softpid.tuning import autotune

        for key in settings:
            if key not in SETTINGS:
                hint = nearest(key, SETTINGS)
                raise InputError(f"autotune: unknown setting {key[:80]!r}; {hint}")
        frame = self.runtime.latest()
        if frame and (frame[f"{name}.quality"] != GOOD or frame[f"{name}.tripped"]):
            raise InputError("autotune: it needs a good PV and a loop that is not tripped")
        # Every setting is written, so that none lingers from an earlier test.
        loop = self.runtime.config.loop[name]
        configured = {key: getattr(loop.relay, key) for key in SETTINGS}
        keys = autotune.start(loop, configured | dict(settings))
        blank = dict.fromkeys([*(key for key in keys if key not in _LIMITS), *_ENDS])
        return blank | dict(leaves(keys))
