"""Alarms that an operator has put aside for a time. Only the page knows of it, never the scan."""

from collections.abc import Callable

from softpid.blocks.guards.alarms import ALARMS
from softpid.errors import InputError, log, show_duration
from softpid.live.operator.commands import CommandRecord, Reply
from softpid.live.session import Session

LONGEST = 24 * 3600.0


class Shelf:
    def __init__(self, session: Session, clock: Callable[[], float]) -> None:
        self._session, self._clock = session, clock
        self._until: dict[tuple[str, str], float] = {}

    def shelve(self, name: str, alarm: str, seconds: float, origin: str) -> Reply:
        """For 0 seconds, it takes the alarm off the shelf."""
        block = self._session.config.blocks.get(name)
        if not (block and block.has_alarms and alarm in ALARMS):
            raise InputError("there is no such alarm")
        if alarm == "trip":
            raise InputError("a trip cannot be shelved")
        if not 0 <= seconds <= LONGEST:
            raise InputError(f"an alarm can be shelved for up to {show_duration(LONGEST)}")
        self._until[name, alarm] = self._clock() + seconds
        text = f"shelve {alarm} for {show_duration(seconds)}" if seconds else f"unshelve {alarm}"
        log.info("command from %s to %s: %s", origin, name, text)
        self._session.commands.tell(
            CommandRecord(ok=True, origin=origin, target=name, command=text)
        )
        return {"ok": True}

    def left(self) -> dict[str, dict[str, float]]:
        """By block and alarm, the seconds until it is back."""
        now, found = self._clock(), dict[str, dict[str, float]]()
        self._until = {key: until for key, until in self._until.items() if until > now}
        for (name, alarm), until in self._until.items():
            found.setdefault(name, {})[alarm] = until - now
        return found
