"""Which of a block's values differ from its file, and how they are put there."""

import asyncio
import re
from collections.abc import Mapping
from contextlib import suppress

from softpid.blocks.keys import Setting
from softpid.config.loading import load
from softpid.config.model import Config
from softpid.errors import InputError, listed
from softpid.live.operator.commands import CommandRecord, Reply
from softpid.live.operator.edits import differences
from softpid.live.reload import reload
from softpid.live.session import Session
from softpid.tuning.writing import write_settings

# A mode is left out: a file that starts a loop in manual or off is a decision of its own.
_SAVED = re.compile(r"setpoint|value|pid\.(kc|band|ti|td|kp|ki|kd|form|action)")


def _rounded(key: str, value: Setting) -> Setting:
    return float(f"{value:.6g}") if key.startswith("pid.") and isinstance(value, float) else value


class Saver:
    def __init__(self, session: Session) -> None:
        self._session, self._lock = session, asyncio.Lock()
        self._without_options: Config | None = None

    async def look_at_file(self) -> None:
        """What `--set` has changed differs from the file too."""
        if self._session.file and self._session.runtime.overrides:
            with suppress(InputError):
                self._without_options = await asyncio.to_thread(load, self._session.file)

    def unsaved(self, name: str) -> dict[str, tuple[Setting, Setting]]:
        """By key, the file's value and the one in force."""
        session = self._session
        block = (self._without_options or session.config).blocks.get(name)
        if not (session.file and block and block.COMMANDS) or getattr(block, "momentary", False):
            return {}
        try:
            found = differences(block, session.commands.present(name))
        except InputError:  # as on the way of a ramp between two valid settings
            return {}
        is_wired = {key for key, _ in (*block.wires(), *session.config.blocks[name].wires())}
        return {
            key: (was, _rounded(key, now))
            for key, (was, now) in found.items()
            if _SAVED.fullmatch(key) and key not in is_wired and was != _rounded(key, now)
        }

    @property
    def is_saving(self) -> bool:
        return self._lock.locked()

    async def save(self, name: str, edits: Mapping[str, Setting], origin: str) -> Reply:
        """`edits` are what the operator has seen and agreed to.

        The run then takes the file up, so that a restart does not see it as a later edit.
        """
        session = self._session
        async with self._lock:
            values = session.file_values
            if not session.file or name not in session.config.blocks:
                raise InputError("this run did not come from a file")
            if not edits:
                raise InputError("nothing was chosen")
            tables = {key.partition(".")[0] for key in edits}  # gains go only together
            found = self.unsaved(name).items()
            if edits != {key: now for key, (_, now) in found if key.partition(".")[0] in tables}:
                raise InputError("the values have changed meanwhile; look at them, and save again")
            running, where = session.config, session.config.path_of(name)
            on_disk = await asyncio.to_thread(load, session.file, values)
            if differences(running, on_disk):
                raise InputError(f"{session.file.name} has been edited since; reload it first")
            await asyncio.to_thread(write_settings, session.file, where, edits)
            text = f"save {listed(list(edits))} to {session.file.name}"
            session.commands.tell(CommandRecord(ok=True, origin=origin, target=name, command=text))
            await reload(session, session.file, values, is_in_force=True)
            await self.look_at_file()
        if overruled := [path for key in edits if (path := f"{where}.{key}") in values]:
            return {"ok": True, "warning": f"saved, but --set overrules {listed(overruled)}"}
        return {"ok": True}
