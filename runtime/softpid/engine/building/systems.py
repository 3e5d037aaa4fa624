"""Split a config into independent systems, and group those of one shape as lanes."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from softpid.config.events import Change
from softpid.config.model import Config
from softpid.errors import InputError

MAX_SYSTEM = 300


class System(NamedTuple):
    """Blocks that are wired together, with their events."""

    blocks: list[str]
    changes: list[Change]


def systems(config: Config) -> list[System]:
    """Inputs, test signals and arithmetic on them join nothing: each system has its own copy."""
    blocks = config.blocks
    sources = {name: [wire.block for _, wire in block.wires()] for name, block in blocks.items()}
    copied: set[str] = set()
    left = [name for name, block in blocks.items() if block.IS_SOURCE or not block.HAS_MEMORY]
    while ready := {name for name in left if copied.issuperset(sources[name])}:
        copied |= ready
        left = [name for name in left if name not in ready]
    neighbours = defaultdict(list)
    for name, wired in sources.items():
        for source in wired:
            if source not in copied:
                neighbours[name].append(source)
                neighbours[source].append(name)
    changes = defaultdict(list)
    for position, change in enumerate(config.changes):
        changes[change.block].append((position, change))
    rank = {name: position for position, name in enumerate(blocks)}
    found: list[System] = []
    seen: set[str] = set()
    for first in sorted(blocks, key=copied.__contains__):
        if first in seen:
            continue
        members = _spread(sorted(_spread([first], neighbours), key=rank.__getitem__), sources)
        seen.update(members)
        if len(members) > MAX_SYSTEM:
            raise InputError(
                f"{config.path_of(first)}: {len(members)} blocks are wired together, above the "
                f"limit of {MAX_SYSTEM}; give loops their own copies of the blocks that they share"
            )
        found.append(
            System(members, [c for _, c in sorted(p for n in members for p in changes[n])])
        )
    return found


def _spread(names: list[str], links: Mapping[str, list[str]]) -> list[str]:
    """The names, then all that their links lead to."""
    known = set(names)
    for name in names:
        names += [other for other in dict.fromkeys(links[name]) if other not in known]
        known.update(links[name])
    return names


def alike(config: Config, found: list[System]) -> list[list[System]]:
    groups: dict[Hashable, list[System]] = defaultdict(list)
    for system in found:
        groups[_shape(config, system)].append(system)
    return list(groups.values())


def _shape(config: Config, system: System) -> Hashable:
    index = {name: position for position, name in enumerate(system.blocks)}
    blocks = [config.blocks[name] for name in system.blocks]
    return (
        tuple(block.shape() for block in blocks),
        tuple(tuple((key, index[w.block], w.port) for key, w in b.wires()) for b in blocks),
        tuple((index[c.block], c.key, config.event[c.event].over > 0) for c in system.changes),
    )
