"""Which ticks a file's loops can have, and what the scan's own tick then is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

from softpid.config.model import Config
from softpid.tuning.noise import round_numbers

Periods = Mapping[str, float]  # of the loops under study


@dataclass(frozen=True)
class Schedule:
    """A lone loop takes the scan with it, and so every block. Among others it gets an `every`."""

    config: Config

    @property
    def follows(self) -> bool:
        loops, blocks = list(self.config.loop.values()), self.config.blocks.values()
        return len(loops) == 1 and not loops[0].every and not any(b.pulses() for b in blocks)

    def scan(self, periods: Periods) -> float:
        return min([*periods.values(), math.inf if self.follows else self.config.tick])

    def ticks(self, lowest: float) -> Iterator[float]:
        """Round ones that the file can take, rising from about `lowest`."""
        if self.follows:
            yield from round_numbers(lowest)
            return
        tick, parts = self.config.tick, []
        for power in count():  # each divides the one before it
            if tick / 10**power < lowest / 2:
                break
            parts += [10**power, 2 * 10**power]
        yield from (float(f"{tick / part:.12g}") for part in reversed(parts))
        last = 1 if parts else 0
        for number in round_numbers(lowest):
            multiple = round(number / tick)
            if not math.isclose(multiple * tick, number):
                multiple = math.ceil(next(round_numbers(number / tick / 1.25)))
            if multiple > last:
                yield float(f"{tick * (last := multiple):.12g}")

    def settings(self, periods: Periods) -> dict[str, float]:
        """The values that give the loops these periods, and keep those of the rest."""
        scan, tick = self.scan(periods), self.config.tick
        if self.follows:
            return {"tick": scan}
        kept = {name: keys.every or tick for name, keys in self.config.loop.items() if scan < tick}
        every = {f"loop.{name}.every": period for name, period in {**kept, **periods}.items()}
        return {"tick": scan, **every} if scan < tick else every
