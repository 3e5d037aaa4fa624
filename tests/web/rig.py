"""A live session with its page on loopback, and a browser to look at it."""

import asyncio
import contextlib
import functools
import shutil
import threading
from pathlib import Path

import aiohttp

from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from softpid.web.access import Access
from softpid.web.hub import Hub
from softpid.web.server import Server
from support import config, transfer

TOKEN = "token-for-the-tests"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


def oven(names=("TIC1",), **keys):
    """Ovens at 20 °C + 2.5 °C per %, so that 120 °C takes 40% and 145 °C takes 50%."""
    loop = {
        "setpoint": 120,
        "safe_output": 5,
        "sensor": {"range": [0, 250], "unit": "°C"},
        "pid": {"kc": 3, "ti": 20},
        "alarms": {"high": 170, "high_high": 190, "trip": ["high_high"]},
    }
    plant = {"model": "transfer", "paths": {"u": "2.5 exp(-2s)/(20s+1)", "door": "1/(5s+1)"}}
    return config(
        name="ovens",
        plant={
            f"oven_{name}": plant | {"offset": 20, "inputs": {"u": f"{name}.valve", "door": 0}}
            for name in names
        },
        loop={name: loop | {"pv": f"oven_{name}.y"} | keys for name in names},
    )


def cascade():
    return config(
        plant={
            "jacket": transfer("1.5/(4s+1)", "inner.valve"),
            "vessel": transfer("0.8/(30s+1)", "jacket.y"),
        },
        loop={
            "outer": {"pv": "vessel.y", "setpoint": 48, "pid": {"kc": 3, "ti": 30}},
            "inner": {"pv": "jacket.y", "setpoint": "outer.out", "pid": {"kc": 1.2, "ti": 4}},
        },
    )


def access(host="127.0.0.1", token=TOKEN):
    """The rules for a server on `host`. Whatever that is, tests listen on loopback alone."""
    return Access(host, {"SOFTPID_WEB_TOKEN": token})


class Site:
    """A running scan and its server, on a thread of their own."""

    def __init__(self, config, speed=50, port=0, rules=None):
        self.session = Session(Runtime(config, speed=speed))
        self.session.file = Path(config.source) if config.source else None
        self.port, self.rules = port, rules or access()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._stack = contextlib.AsyncExitStack()

    def __enter__(self):
        self._thread.start()
        self._wait(self._start())
        self.url = f"http://127.0.0.1:{self.port}/"
        self.address = f"{self.url}#token={TOKEN}"
        return self

    async def _start(self):
        self.server = Server(Hub(self.session), self.rules)
        listening = self.server.listening("127.0.0.1", self.port)
        self.port = await self._stack.enter_async_context(listening)
        self.session.runtime.start()

    def __exit__(self, *error):
        if self._thread.is_alive():
            self.session.runtime.stop()
            self._wait(self._stack.aclose())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self.session.runtime.close()

    stop = __exit__

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(180)  # it may compile

    def call(self, function, *arguments):
        """On the server's thread."""

        async def call():
            return function(*arguments)

        return self._wait(call())

    def operate(self, name, **command):
        reply = self.call(self.session.commands.operate, name, command, "test")
        assert reply["ok"], reply

    def inject(self, path, value):
        reply = self.call(self.session.commands.inject, path, value, "test")
        assert reply["ok"], reply

    def setting(self, name, key):
        return self.call(self.session.commands.value, name, key)

    def past(self, *signals):
        """Each signal on every tick so far."""
        runtime = self.session.runtime
        return runtime.frames(0, [runtime.columns[signal] for signal in signals]).values.T


class Bench:
    """A server whose scan and clock move only when a test moves them, with a client."""

    def __init__(self, config, rules=None):
        self.session = Session(Runtime(config))
        self.now = 0.0
        self.hub = Hub(self.session, lambda: self.now)
        self.server = Server(self.hub, rules or access())
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        self._stack.callback(self.session.runtime.close)
        self.port = await self._stack.enter_async_context(self.server.listening("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.port}"
        self.client = await self._stack.enter_async_context(aiohttp.ClientSession(self.url))
        return self

    async def __aexit__(self, *error):
        await self._stack.aclose()

    def tick(self, count=1):
        for _ in range(count):
            self.session.runtime.tick()
        while self.hub.keeper.collect():
            pass
        self.hub.beat()

    async def get(self, path, **headers):
        async with self.client.get(path, headers=headers) as response:
            return response.status, await response.text()

    async def page(self, token=TOKEN, **watch):
        page = Page(await self.client.ws_connect("/socket"))
        await page.socket.send_json({"type": "hello", "token": token})
        page.greeting = await page.socket.receive_json(timeout=30)
        if watch:
            await page.socket.send_json({"type": "watch", **watch})
        return page


class Page:
    """What a browser does on its socket."""

    def __init__(self, socket):
        self.socket = socket

    async def ask(self, message, answer):
        await self.socket.send_json(message)
        while (received := await self.socket.receive_json(timeout=30))["type"] != answer:
            self.catalog = received
        return received

    def update(self):
        return self.ask({"type": "next"}, "update")

    def write(self, kind, target, value):
        return self.ask({"type": kind, "target": target, "value": value}, "reply")


def in_event_loop(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        asyncio.run(test(*arguments, **keywords))

    return run
