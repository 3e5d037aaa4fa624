"""What all browsers share: one look at the scan for each beat, and the views worked out so far."""

import asyncio
import json
import time
from collections.abc import Callable
from functools import lru_cache, partial

from softpid.engine.building.systems import systems
from softpid.errors import log
from softpid.live.session import Session
from softpid.web.board import Board
from softpid.web.cycling import Cycling
from softpid.web.journal import Journal
from softpid.web.saving import Saver
from softpid.web.trend_keeper import TrendKeeper
from softpid.web.views import Faceplate, LiveDiagram

BEAT = 0.25  # seconds between two updates
COLLECTIONS = 5  # of frames in each beat: with many fast loops, the scan's ring is short
MOST_DRAWN = 40  # blocks on the overview's diagram


def encoded(message: object) -> str:
    return json.dumps(message, separators=(",", ":"), allow_nan=False)


class Hub:
    def __init__(self, session: Session, clock: Callable[[], float] = time.monotonic) -> None:
        self.session = session
        self.board = Board(session, clock)
        self.keeper = TrendKeeper(self.board)
        self.journal, self.cycling = Journal(self.board), Cycling(self.keeper)
        self.saver = Saver(session)
        self._file_is_due = True
        self.glance = self.board.look()
        self.listeners: set[Callable[[], None]] = set()
        self._systems = [tuple(system.blocks) for system in systems(session.config)]
        self._system_of = {name: system for system in self._systems for name in system}
        self._read_config()
        session.on_reload.append(self._read_config)

    def _read_config(self) -> None:
        if self.saver.is_saving:  # which changes nothing that is laid out
            return
        self._file_is_due = True
        self.catalog = encoded({"type": "catalog", **self.board.catalog()})
        self.faceplate = lru_cache(64)(self._faceplate)
        self._drawn = lru_cache(64)(partial(LiveDiagram, self.session))

    def _faceplate(self, name: str) -> Faceplate:
        return Faceplate(self.session, name, self._system_of[name])

    def wiring(self, name: str | None) -> LiveDiagram | None:
        """Around one block or, for None, of everything, if that fits on a page."""
        if name is not None:
            return self._drawn((self._system_of[name],))
        return self._drawn(tuple(self._systems)) if len(self._system_of) <= MOST_DRAWN else None

    def beat(self) -> None:
        self.journal.collect()
        self.cycling.look()
        self.glance = self.board.look()
        for listener in self.listeners:
            listener()

    async def run(self) -> None:
        errands = {asyncio.create_task(self._read_earlier())}
        try:
            while True:
                if self._file_is_due:
                    self._file_is_due, errands = False, {k for k in errands if not k.done()}
                    errands.add(asyncio.create_task(self.saver.look_at_file()))
                for _ in range(COLLECTIONS):
                    await asyncio.sleep(BEAT / COLLECTIONS)
                    await self._collect()
                self.beat()
        except Exception:  # with no more updates, every page marks itself disconnected
            log.exception("the operator's page has stopped; control goes on")
        finally:
            for errand in errands:
                errand.cancel()
            self.keeper.reader.shutdown(wait=False, cancel_futures=True)

    async def _read_earlier(self) -> None:
        if path := self.session.history:
            if self.session.store_commands:  # and so this run's start
                await self.session.store_commands()
            reading = self.keeper.reader.submit(self.journal.read_earlier, path)
            self.journal.put_first(await asyncio.wrap_future(reading))

    async def _collect(self) -> None:
        self.journal.collect()
        for _ in range(8):  # a scan that outruns this leaves gaps, but starves nobody
            if not self.keeper.collect():
                return
            await asyncio.sleep(0)
