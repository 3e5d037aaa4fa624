"""One browser's socket.

The browser says `hello`, with its token, and then what to `watch`. It gets an `update` each beat,
but only after it has asked for the `next`. So nothing queues up behind a slow browser, what it
shows is never old, and one that stops asking is dropped.
"""

import asyncio
import contextlib
from typing import Annotated, Literal

from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from softpid.errors import InputError, log
from softpid.live.operator.commands import Reply
from softpid.web.access import Access
from softpid.web.hub import Hub, encoded
from softpid.web.trend_keeper import Feed

PATIENCE = 10.0  # seconds that a browser may keep us waiting
LARGEST_MESSAGE = 4096
SPARKS_AT_ONCE = 12
MESSAGE_GAP = 0.01  # seconds: at most 100 messages a second are read from each socket
NEEDS_TOKEN = "this needs the token; open the address that softpid printed when it started"


class PageMessage(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class Hello(PageMessage):
    type: Literal["hello"]
    token: str | None = None


class Next(PageMessage):
    type: Literal["next"]


class Window(PageMessage):
    span: float = Field(gt=1e-6, le=1e12)
    end: float | None = Field(None, ge=-1e15, le=1e15)
    points: int = Field(500, ge=10, le=2000)


class WatchMessage(PageMessage):
    """A block's faceplate, a trend of several signals or, without either, the overview."""

    type: Literal["watch"]
    id: int = 0
    block: str | None = None
    trend: Window | None = None
    sparks: list[int] = Field([], max_length=50)  # rows of the overview


class WriteMessage(PageMessage):
    """A command to the block, or an injection at the path, that `target` names."""

    type: Literal["operate", "inject"]
    id: int = 0
    target: str
    value: object


class ShelveMessage(PageMessage):
    type: Literal["shelve"]
    id: int = 0
    target: str
    value: tuple[str, float]  # the alarm, and for how many seconds


class SaveMessage(PageMessage):
    type: Literal["save"]
    id: int = 0
    target: str
    value: dict[str, bool | float | str | None]


Change = WriteMessage | ShelveMessage | SaveMessage
_MESSAGES: TypeAdapter[PageMessage] = TypeAdapter(
    Annotated[Hello | Next | WatchMessage | Change, Field(discriminator="type")]
)


class BrowserSocket:
    def __init__(self, request: web.Request, hub: Hub, access: Access) -> None:
        self.request, self.hub, self.access = request, hub, access
        self.socket = web.WebSocketResponse(max_msg_size=LARGEST_MESSAGE, compress=False)
        self.may_write = False
        self._watch = WatchMessage(type="watch")
        self._catalog = ""
        self._has_layout = False
        self._entries = -1  # of the journal, that it has had
        self._sparks: dict[int, object] = {}
        self._feed: Feed | None = None
        self._answers: set[asyncio.Task[None]] = set()
        self._news, self._wanted = asyncio.Event(), asyncio.Event()

    async def serve(self) -> web.WebSocketResponse:
        await self.socket.prepare(self.request)
        try:
            async with asyncio.timeout(PATIENCE):
                is_welcome = await self._greet()
            if is_welcome:
                await self._converse()
        except TimeoutError:
            log.info("dropped the page at %s, which stopped answering", self.request.remote)
        except ConnectionError:
            pass
        finally:
            await self.close()
        return self.socket

    async def close(self, code: int = WSCloseCode.OK, reason: str = "") -> None:
        transport = self.request.transport
        if self.socket.prepared:
            with contextlib.suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(0.5):
                    await self.socket.close(code=code, message=reason.encode(), drain=False)
        if transport and transport.get_write_buffer_size():
            transport.abort()  # closing would wait for a reader that never comes

    async def _greet(self) -> bool:
        hello = await self._receive()
        if not isinstance(hello, Hello):
            await self.close(WSCloseCode.POLICY_VIOLATION, "say hello first")
            return False
        if not self.access.may_read(hello.token):
            await self._send({"type": "refused", "error": NEEDS_TOKEN})
            return False
        self.may_write = self.access.may_write(hello.token)
        await self._send({"type": "welcome", "may_write": self.may_write})
        return True

    async def _converse(self) -> None:
        self.hub.listeners.add(self._news.set)
        tasks = [asyncio.create_task(side()) for side in (self._listen, self._tell)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self.hub.listeners.discard(self._news.set)
            self._end_feed()
            tasks += self._answers
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _end_feed(self) -> None:
        if self._feed:
            self._feed.close()
        self._feed = None

    async def _receive(self) -> PageMessage | None:
        """The next message, or None at the end."""
        received = await self.socket.receive()
        if received.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
            return None
        try:
            return _MESSAGES.validate_json(received.data)
        except ValidationError as error:
            reason = f"unreadable message: {error.errors()[0]['type']}"
            await self.close(WSCloseCode.UNSUPPORTED_DATA, reason)
            return None

    async def _send(self, message: str | dict[str, object]) -> None:
        async with asyncio.timeout(PATIENCE):
            await self.socket.send_str(message if isinstance(message, str) else encoded(message))

    async def _listen(self) -> None:
        while message := await self._receive():
            if isinstance(message, Next):
                self._wanted.set()
            elif isinstance(message, WatchMessage):
                self._has_layout &= message.block == self._watch.block and bool(message.trend)
                self._watch, self._sparks = message, {}
                self._end_feed()
                self._news.set()
            elif isinstance(message, Change):
                # The next command, which may be `off`, must not wait for the disk.
                answer = asyncio.create_task(self._answer(message))
                self._answers.add(answer)
                answer.add_done_callback(self._answers.discard)
            await asyncio.sleep(MESSAGE_GAP)

    async def _answer(self, message: Change) -> None:
        try:
            reply = await self.hub.session.confirmed(await self._write(message))
        except InputError as error:
            reply = {"ok": False, "error": str(error)}
        with contextlib.suppress(TimeoutError, ConnectionError):  # `_tell` drops such a page
            await self._send({"type": "reply", "id": message.id, **reply})

    async def _write(self, message: Change) -> Reply:
        if not self.may_write:
            raise InputError(NEEDS_TOKEN)
        hub, origin = self.hub, f"web {self.request.remote}"
        if isinstance(message, SaveMessage):  # which ends even if the page is closed meanwhile
            return await asyncio.shield(hub.saver.save(message.target, message.value, origin))
        if isinstance(message, ShelveMessage):
            return hub.board.shelf.shelve(message.target, *message.value, origin)
        commands = hub.session.commands
        carry_out = commands.operate if message.type == "operate" else commands.inject
        return carry_out(message.target, message.value, origin)

    async def _tell(self) -> None:
        while True:
            async with asyncio.timeout(PATIENCE):
                await self._wanted.wait()
            await self._news.wait()
            self._wanted.clear()
            self._news.clear()
            if self._catalog is not self.hub.catalog:
                self._catalog, self._has_layout = self.hub.catalog, False
                await self._send(self._catalog)
            await self._send(self._update())

    def _update(self) -> dict[str, object]:
        hub, glance, name = self.hub, self.hub.glance, self._watch.block
        update = {"type": "update", "watch": self._watch.id, **glance.status}
        if news := hub.journal.since(self._entries):
            update["journal"], self._entries = news, hub.journal.count
        if glance.frame is None or not (name is None or hub.keeper.signals(name)):
            return update
        if name is not None and self._watch.trend:
            self._feed = self._feed or Feed(hub.keeper, name, **self._watch.trend.model_dump())
            update["trend"] = self._feed.news()
        if name is not None and name not in hub.keeper.pens:
            return update
        wiring, plate = hub.wiring(name), None if name is None else hub.faceplate(name)
        if not self._has_layout:
            update["layout"] = {"wiring": wiring and wiring.layout, "block": plate and plate.layout}
            self._has_layout = True
        if wiring:
            update["wiring"] = wiring.values(glance.frame)
        if name is None or plate is None:
            return update | {"board": glance.packed, "sparks": self._new_sparks()}
        own = {"shelved": glance.shelved.get(name, {}), "unsaved": hub.saver.unsaved(name)}
        return update | {
            "block": {**plate.values(glance.frame), **own, "cycling": name in hub.board.cycling}
        }

    def _new_sparks(self) -> dict[int, object]:
        """A few at a time, the stalest first."""
        names, new = self.hub.board.names, dict[int, object]()
        rows = [row for row in self._watch.sparks if 0 <= row < len(names)]
        rows = [*(k for k in rows if k not in self._sparks), *self._sparks]
        for row in rows[:SPARKS_AT_ONCE]:
            spark = self.hub.cycling.spark(names[row])
            if self._sparks.pop(row, None) is not spark:
                new[row] = spark
            self._sparks[row] = spark
        return new
