"""A config's events, as changes of single values."""

import math
from typing import TYPE_CHECKING

from softpid.blocks.keys import SignalName
from softpid.blocks.tables import leaves, lookup
from softpid.config import link_faults, paths
from softpid.config.events import Change, Event
from softpid.config.link_faults import LinkChange
from softpid.errors import InputError, nearest, show_duration

if TYPE_CHECKING:
    from softpid.config.model import Config

LinkChanges = dict[str, list[LinkChange]]


def timeline(config: "Config") -> tuple[list[Change], LinkChanges]:
    """Play the events through, so that each is checked against what came before it."""
    blocks = dict(config.blocks)
    found: list[Change] = []
    links = {
        f"{section}.{name}": [LinkChange(0.0, keys.link)]
        for section in ("input", "output")
        for name, keys in getattr(config, section).items()
        if keys.link
    }
    for index, event in sorted(enumerate(config.event), key=lambda pair: pair[1].at):
        try:
            if link_faults.is_link(event.set):
                _change_link(config, links, event)
                continue
            name, key = config.locate(event.set)
            before = blocks[name]
            blocks[name] = config.changed_block(name, before, {key: event.to})
            if event.to is None or event.to == {}:
                raise InputError("to: must be a value")
            value = lookup(blocks[name], key)
            single = isinstance(value, float | int | str) or value is None
            for part, new in [(key, value)] if single else leaves(value, key + "."):
                old = lookup(before, part)
                if isinstance(new, SignalName) or isinstance(old, SignalName):
                    raise InputError(f"{event.set}: an event cannot change the wiring")
                if event.over and (isinstance(new, str | bool) or old is None):
                    raise InputError(f"{event.set}: only a number that is set can be ramped")
                if single or new != old:
                    sets = {part: new, **before.implied(part, new)}
                    found += [Change(index, name, *pair) for pair in sets.items()]
        except InputError as error:
            raise InputError(f"event.{index} (at {show_duration(event.at)}): {error}") from None
    _check_commands(config, found)
    for name, output in config.output.items():
        changes = links.get(f"output.{name}", ())
        if output.is_switched and any(change.faults.code is not None for change in changes):
            raise InputError(f"output.{name}.link.code: it sends words, so it has no codes")
    return found, links


def _check_commands(config: "Config", changes: list[Change]) -> None:
    """A block takes one command on each tick, so a second would wipe out the first."""
    latest: dict[tuple[str, float], Change] = {}
    for change in (c for c in changes if c.key == "command" and isinstance(c.value, str)):
        tick = math.ceil(min(config.event[change.event].at / config.tick - 1e-9, 1e18))
        earlier = latest.get((change.block, tick))
        latest[change.block, tick] = change
        if earlier and earlier.value not in ("hold", "none") and change.value != "abort":
            raise InputError(
                f"event.{change.event}: its {change.value} falls on the same tick as the "
                f"{earlier.value} of event.{earlier.event}, which would be lost; move one of them"
            )


def _change_link(config: "Config", links: LinkChanges, event: Event) -> None:
    section, wanted, *_ = paths.split(event.set)
    tables = getattr(config, section.lower())
    if (name := paths.match(wanted, tables)) is None:
        raise InputError(f"{event.set}: there is no {wanted!r}; {nearest(wanted, tables)}")
    changes = links.setdefault(where := f"{section.lower()}.{name}", [])
    changes.append(link_faults.changed(changes[-1].faults if changes else None, event, where))
