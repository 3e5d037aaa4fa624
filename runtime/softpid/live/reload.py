"""On SIGHUP, read the config file again, and put the values that were edited in force."""

import asyncio
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path

from softpid.blocks.block import SWITCHED_OFF, is_switched_off
from softpid.blocks.keys import Setting, SignalName
from softpid.blocks.tables import lookup
from softpid.config.loading import load
from softpid.config.model import SECTIONS, Config
from softpid.engine.memory import Write
from softpid.errors import InputError, listed, log
from softpid.live.operator.commands import BUTTONS, Checked, CommandRecord
from softpid.live.operator.edits import FOLLOWERS, Edits, differences, is_label
from softpid.live.os_signals import KeptHangup, handled, handler_of
from softpid.live.session import Session

# Numbers that are used outside the scan, and looked up again after a reload.
_OUTSIDE = re.compile(
    r"duration|scenario\..*|history\..*|mqtt\.publish_every"
    r"|input\.[^.]+\.((raw|range|sentinels|valid)\.\d+|default_sentinels|scale|fault_bits)"
    r"|output\.[^.]+\.(decimals|range\.\d|on_above|refresh|min_interval|safe)"
)
# Keys that the scan can do without. Leaving out another one wires the block differently.
_OPTIONAL = re.compile(r"pid\..*|(sensor\.)?(noise|drift)|fallback|manual|local_setpoint")


@asynccontextmanager
async def reloading(
    path: Path, values: Mapping[str, object], session: Session
) -> AsyncIterator[None]:
    """With a path and the `values` that stay set over the file, it is a service."""
    loop, asked = asyncio.get_running_loop(), asyncio.Event()

    session.file, session.file_values = path, values

    async def serve() -> None:
        while await asked.wait():
            asked.clear()
            await reload(session, path, values)

    before, task = handler_of("SIGHUP"), session.spawn(serve())
    session.before_halt.append(task.cancel)
    try:
        with handled("SIGHUP", lambda *_: loop.call_soon_threadsafe(asked.set)):
            if isinstance(before, KeptHangup) and before.came:  # the file may have been edited
                asked.set()
            yield
    finally:
        task.cancel()


async def reload(
    session: Session,
    path: Path,
    values: Mapping[str, object] | None = None,
    *,
    is_in_force: bool = False,
) -> bool:
    """All of the edits, between two ticks, or none. Values that were not edited stay as they are
    now, whoever set them. Edits that were saved from the run are in force already."""
    outcome = CommandRecord(ok=True, origin="SIGHUP", target=str(path), command="reload")
    try:
        config, edits = await asyncio.to_thread(_read, session.config, path, values)
        try:
            writes = [] if is_in_force else _writes(session, config, edits)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    except Exception as error:  # whatever is in the file, the run goes on
        log.error("reload refused, and the running config stays in force: %s", error)
        outcome |= {"ok": False, "error": str(error)}
    else:
        session.runtime.post(writes)
        if edits:
            session.reloaded(config)
        changes = [f"{key} {_shown(was)} -> {_shown(now)}" for key, (was, now) in edits.items()]
        log.info("reloaded %s: %s", path, listed(changes) or "nothing has changed")
        applied = {key: now for key, (_, now) in edits.items()}
        outcome |= {"command": f"reload: {listed(changes) or 'no change'}", "applied": applied}
    if not is_in_force:
        session.commands.tell(outcome)
    return outcome["ok"]


def _read(running: Config, path: Path, values: Mapping[str, object] | None) -> tuple[Config, Edits]:
    config = load(path, values).in_order_of(running)  # the run knows them by their positions
    edits = differences(running, config)
    for name, block in running.blocks.items():
        if name in config.blocks and type(block) is not type(config.blocks[name]):
            where = running.path_of(name)
            raise InputError(f"{path}: {where}: its model changed, which needs a restart")
    return config, edits


def _writes(session: Session, config: Config, edits: Edits) -> list[Write]:
    machine, running = session.runtime.machine, session.config
    if odd := sorted(running.blocks.keys() ^ config.blocks.keys()):
        raise InputError(f"adding or removing {listed(odd)} needs a restart")
    by_block: dict[str, Checked] = defaultdict(dict)
    fixed = []
    for path, (was, now) in edits.items():
        section, name, key = [*path.split(".", 2), "", ""][:3]
        is_new_output = section == "output" and (name in running.output) != (name in config.output)
        is_outside = _OUTSIDE.fullmatch(path) and not is_new_output
        if is_outside or (is_label(key) and section not in ("event", "modbus")):
            continue
        if (
            section not in SECTIONS
            or name not in getattr(running, section)
            or not machine.can_write(name, key)
            or isinstance(was, SignalName)
            or isinstance(now, SignalName)
            or (now is None and not _OPTIONAL.fullmatch(key))
        ):
            fixed.append(path)
        elif key == "mode" and _is_switched_off(session, name):
            log.warning("%s: it was switched off by a command, and stays so", path)
        elif key not in (*BUTTONS, "command", "relay.start", "relay.abort") and not (
            now is None and key in FOLLOWERS
        ):
            by_block[name][key] = now
    if fixed:
        raise InputError(f"{listed(fixed)} cannot change during a run; undo that, or restart")
    for name, keys in by_block.items():
        _check_with_commands(session, name, keys, config)
    return [w for n, ks in by_block.items() for k, v in ks.items() for w in machine.writes(n, k, v)]


def _is_switched_off(session: Session, name: str) -> bool:
    if not session.runtime.machine.can_write(name, SWITCHED_OFF):
        return False
    now = [session.commands.value(name, key) for key in ("mode", SWITCHED_OFF)]
    return is_switched_off(now[0], now[1], lookup(session.config.blocks[name], "mode"))


def _check_with_commands(session: Session, name: str, keys: Checked, new: Config) -> None:
    """The file is valid alone, but must also be so with what commands and events have set."""
    commands = differences(session.config.blocks[name], session.commands.present(name))
    kept = {key: now for key, (_, now) in commands.items() if key not in keys}
    for key in commands.keys() & keys.keys():
        value = _shown(commands[key][1])
        log.warning("%s.%s = %s gives way to the file", new.path_of(name), key, value)
    try:
        block = new.changed_block(name, new.blocks[name], kept)
        for risk in set(block.risks(new.blocks)) - set(new.blocks[name].risks(new.blocks)):
            log.warning("%s: %s", new.path_of(name), risk)
    except InputError as error:
        raise InputError(f"{error} (with {listed(list(kept))} as set during the run)") from None


def _shown(value: Setting) -> str:
    return "none" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
