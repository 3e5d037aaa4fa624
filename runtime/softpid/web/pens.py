"""Which signals stand for a block on the page, their units, and when they must not be shown."""

from collections.abc import Mapping, Sequence

import numpy as np

from softpid.blocks.block import Block
from softpid.blocks.ports import GOOD, STALE, Role
from softpid.config.model import Config
from softpid.graph.arrays import Array
from softpid.web.trend_memory import Samples


def full_name(block: str, port: str) -> str:
    return f"{block}.{port}".rstrip(".")


def kind(config: Config, name: str) -> str:
    """A block's section or, for a `[block]`, its type."""
    section = config.path_of(name).partition(".")[0]
    return str(getattr(config.blocks[name], "type", section)) if section == "block" else section


def _is_held(block: Block, port: str) -> bool:
    """Whether a port keeps an old or made-up number while the block's quality is not good."""
    return not block.IS_PROCESS and block.port(port).role in (Role.READING, Role.RESULT)


class Columns:
    """Some signals of a runtime's frames. Those that are not live read as NaN, as does None."""

    def __init__(
        self, config: Config, columns: Mapping[str, int], signals: Sequence[str | None]
    ) -> None:
        blocks, guards = config.blocks, []
        for position, signal in enumerate(signals):
            name, _, port = (signal or "").partition(".")
            quality = columns.get(f"{name}.{port}_quality", columns.get(f"{name}.quality"))
            if quality is not None and _is_held(blocks[name], port):
                guards.append((position, quality, port))
        self._count = len(signals)
        self._absent = np.array([signal is None for signal in signals], bool)
        self._guarded = np.array([position for position, _, _ in guards], int)
        # A bad current, such as 0 mA, is real and tells what broke. A stale one is just old.
        self._is_current = np.array([port == "pv_ma" for _, _, port in guards], bool)
        wanted = [0 if signal is None else columns[signal] for signal in signals]
        self.indices = np.array(wanted + [quality for _, quality, _ in guards], int)

    def masked(self, taken: Array) -> Array:
        """The signals' values, from one or more rows that were cut down to `indices`."""
        values, quality = taken[..., : self._count], taken[..., self._count :]
        hidden = np.where(self._is_current, quality == STALE, quality != GOOD)
        values[..., self._guarded] = np.where(hidden, np.nan, values[..., self._guarded])
        values[..., self._absent] = np.nan
        return values

    def read(self, rows: Array) -> Array:
        return self.masked(rows[..., self.indices])


def listed(values: Samples) -> list[float | None]:
    """For JSON: seven digits, and null where there is no finite number."""
    return [float(f"{value:.7g}") if abs(value) < np.inf else None for value in values.tolist()]
