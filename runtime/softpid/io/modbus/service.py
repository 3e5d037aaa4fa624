"""A run's Modbus units, as one service."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import AsyncIterator

from softpid.config.modbus import Endpoint
from softpid.config.model import Config
from softpid.errors import log
from softpid.io.modbus.claims import claimed
from softpid.io.modbus.line import Line
from softpid.io.modbus.server import ServedUnit, listening
from softpid.io.modbus.unit import Unit
from softpid.live.session import Session

logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)  # it reports each odd frame


def by_endpoint(config: Config, *, served: bool) -> list[list[str]]:
    """The units that share a connection, or a server."""
    names: dict[Endpoint, list[str]] = defaultdict(list)
    for name, keys in config.modbus.items():
        if bool(keys.listen) == served:
            names[keys.endpoint].append(name)
    return list(names.values())


@contextlib.asynccontextmanager
async def on_modbus(session: Session) -> AsyncIterator[None]:
    config, drivers = session.config, list[Unit | ServedUnit]()
    async with contextlib.AsyncExitStack() as stack:
        for name in (name for name, keys in config.modbus.items() if keys.address):
            stack.enter_context(claimed(config, name))
        for names in by_endpoint(config, served=True):
            units = {config.modbus[name].unit: ServedUnit(session, name) for name in names}
            await stack.enter_async_context(listening(names[0], config.modbus[names[0]], units))
            session.links |= {f"modbus.{name}": "listening" for name in names}
            log.info("modbus.%s: listening on %s", names[0], config.modbus[names[0]].endpoint)
            drivers += units.values()
        lines = []
        for names in by_endpoint(config, served=False):
            lines.append(line := Line(config.modbus[names[0]]))
            drivers += [Unit(session, name, line) for name in names]
        for line in lines:
            stack.push_async_callback(_ended, session.spawn(line.run()))
        # All stop together, so that the units that are down cost their wait only once.
        servings = [driver.dispatcher.serving() for driver in drivers]
        for serving in servings:
            await serving.__aenter__()
        try:
            yield
        finally:
            await asyncio.gather(*(serving.__aexit__(None, None, None) for serving in servings))


async def _ended(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
