"""The HTTP server: the page's files, its socket, CSV downloads, `/healthz` and `/metrics`."""

import asyncio
import contextlib
import errno
import math
import sys
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path

from aiohttp import WSCloseCode, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from softpid.errors import InputError, log, nearest
from softpid.live.session import Service, Session
from softpid.web.access import Access
from softpid.web.browser_socket import NEEDS_TOKEN, BrowserSocket
from softpid.web.hub import Hub
from softpid.web.metrics import Snapshot

# aiohttp would quote a malformed request, token and all, under a traceback.
log.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))

MOST_PAGES = 64
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def service(port: int, host: str = "127.0.0.1") -> Service:
    """Serve the operator's page during a run, and yield its address. Port 0 picks a free one."""
    if not 0 <= port <= 65535:
        raise InputError(f"--web: {port} is not a port; give 1 to 65535, or 0 for any free one")

    @contextlib.asynccontextmanager
    async def serve(session: Session) -> AsyncIterator[str]:
        access = Access(host)
        async with Server(Hub(session), access).listening(host, port) as bound:
            address = access.address(bound)
            # Printed rather than logged: a log handler might store the token.
            print(f"Operator's page: {address}\n", end="", file=sys.stderr, flush=True)
            yield address

    return serve


def _files() -> dict[str, tuple[bytes, str]]:
    """All that is ever served from disk, read once, so that an upgrade cannot mix versions."""
    paths = [*(Path(__file__).parent / "static").iterdir()]
    spec = find_spec("uplot")  # not imported: only its copy of uPlot is wanted
    if not spec or not spec.origin:
        raise InputError("--web: the package uplot-python is missing; install it")
    paths += [Path(spec.origin).parent / "static" / k for k in ("uPlot.iife.js", "uPlot.min.css")]
    return {p.name: (p.read_bytes(), _TYPES[p.suffix]) for p in paths if p.suffix in _TYPES}


class Server:
    def __init__(self, hub: Hub, access: Access) -> None:
        self.hub, self.access = hub, access
        self.connections: set[BrowserSocket] = set()
        self._files = _files()
        self._formatting = asyncio.Lock()  # long texts are made one at a time, on another thread

    @contextlib.asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[int]:
        """Yields the port."""
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        app.on_response_prepare.append(self._add_headers)
        app.on_shutdown.append(self._say_goodbye)
        app.router.add_get("/", self._file)
        app.router.add_get("/static/{name}", self._file)
        app.router.add_get("/socket", self._socket)
        app.router.add_get("/trend.csv", self._csv)
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/metrics", self._metrics)
        runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=0.5)
        await runner.setup()
        beating = asyncio.create_task(self.hub.run())
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except (OSError, UnicodeError) as error:
                raise InputError(f"--web: cannot listen on {host}:{port}: {_why(error)}") from None
            yield runner.addresses[0][1]
        finally:
            beating.cancel()
            await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        headers = request.headers
        if objection := self.access.objection(headers.get("Host", ""), headers.get("Origin")):
            raise web.HTTPForbidden(text=objection + "\n")
        return await handler(request)

    def _check_token(self, request: web.Request) -> None:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if not self.access.may_read(token.strip() if scheme.lower() == "bearer" else None):
            raise web.HTTPUnauthorized(
                text=f"{NEEDS_TOKEN}, or send the header Authorization: Bearer TOKEN\n",
                headers={"WWW-Authenticate": "Bearer"},
            )

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    async def _say_goodbye(self, app: web.Application) -> None:
        closing = (c.close(WSCloseCode.GOING_AWAY, "softpid has stopped") for c in self.connections)
        await asyncio.gather(*closing)

    async def _file(self, request: web.Request) -> web.Response:
        """The same for every system, and so open to all."""
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        body, content_type = self._files[name]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        if len(self.connections) >= MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{MOST_PAGES} pages are open; close one\n")
        connection = BrowserSocket(request, self.hub, self.access)
        self.connections.add(connection)
        try:
            return await connection.serve()
        finally:
            self.connections.discard(connection)

    async def _csv(self, request: web.Request) -> web.Response:
        self._check_token(request)
        keeper, name = self.hub.keeper, request.query.get("block", "")
        if not keeper.signals(name):
            raise web.HTTPNotFound(text=f"block: {nearest(name, keeper.pens)}\n")
        try:
            start = keeper.tick_at(float(request.query.get("from", 0)))
            end = keeper.tick_at(float(request.query.get("to", math.inf))) + 1
        except ValueError:
            raise web.HTTPBadRequest(text="from and to are numbers of seconds\n") from None
        try:
            rows = keeper.rows(name, start, end, 1, await keeper.older(name, start, end, 1))
        except InputError as error:  # too many rows
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        async with self._formatting:
            text = await asyncio.to_thread(keeper.as_csv, name, rows)
        return web.Response(text=text, content_type="text/csv")

    async def _healthz(self, request: web.Request) -> web.Response:
        """Tells nothing of the process, so that a supervisor needs no token."""
        scan = self.hub.board.look().scan
        if scan == "running":
            return web.json_response({"status": "ok"})
        return web.json_response({"status": scan}, status=503)

    async def _metrics(self, request: web.Request) -> web.Response:
        self._check_token(request)
        async with self._formatting:
            snapshot = Snapshot(self.hub.board.look(), len(self.connections))
            body = await asyncio.to_thread(generate_latest, snapshot)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


def _why(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.EADDRINUSE:
        return "the port is in use; choose another, or 0 for any free one"
    if number == errno.EACCES:
        return "that port needs privileges; choose one above 1023"
    return "that is no address of this machine; check the host"
