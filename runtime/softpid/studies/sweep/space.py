"""The values that a sweep visits. Those of any run follow from its number alone."""

import math
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from softpid.blocks.keys import seconds
from softpid.errors import InputError, nearest
from softpid.graph.arrays import Array, Indices, Lanes

DISTRIBUTIONS = ("uniform", "loguniform", "normal")
DEFAULT_SAMPLES = 1000
TAILS = 3.0  # a normal draw is kept within this many standard deviations

_FORMS = "START:STOP:COUNT, START:STOP:COUNT:log, a list such as 1,2,5, or uniform(LOW,HIGH)"


@dataclass(frozen=True)
class Steps:
    """Evenly spaced values, worked out on demand so that an absurd count costs nothing."""

    start: float
    stop: float
    count: int
    log: bool = False

    @property
    def extremes(self) -> tuple[float, float]:
        low, high = sorted(self.at(np.array([0, self.count - 1])).tolist())
        return low, high

    def at(self, index: Indices) -> Array:
        share = index / max(self.count - 1, 1)
        size: Lanes = max(abs(self.start), abs(self.stop))
        values = self.start + (self.stop - self.start) * share
        if self.log:
            size = values = self.start * (self.stop / self.start) ** share
        # 0.1:0.5:5 must give 0.3, as the user would type it.
        scale = 10.0 ** np.clip(14 - np.floor(np.log10(np.maximum(size, 1e-200))), 0, 300)
        tidy = np.round(values * scale) / scale + 0.0
        return np.where(share == 0, self.start, np.where(share == 1, self.stop, tidy))


class Listed:
    def __init__(self, values: Array) -> None:
        self.values, self.count = values, len(values)
        self.extremes = float(values.min()), float(values.max())

    @property
    def log(self) -> bool:
        low, high = self.extremes
        return low > 0 and high > 30 * low and float(np.median(self.values)) < high / 4

    def at(self, index: Indices) -> Array:
        return self.values[index]


class Random:
    def __init__(self, distribution: str, first: float, second: float) -> None:
        self.first, self.second = first, second
        self.normal, self.log = distribution == "normal", distribution == "loguniform"
        reach = TAILS * second
        self.extremes = (first - reach, first + reach) if self.normal else (first, second)

    def draw(self, seed: int, path: str, start: int, stop: int) -> Array:
        """Each path has its own stream, so adding a parameter leaves the others' draws alone."""
        stream = np.random.PCG64([seed, zlib.crc32(path.encode())])
        stream.advance(start)
        share = (stream.random_raw(stop - start) >> np.uint64(11)) * 2.0**-53
        low, high = self.extremes
        if self.normal:
            from scipy.special import ndtr, ndtri

            tail = ndtr(-TAILS)
            values = self.first + self.second * ndtri(tail + share * (1 - 2 * tail))
        else:
            values = low * (high / low) ** share if self.log else low + (high - low) * share
        return np.asarray(np.clip(values, low, high))


Axis = Steps | Listed | Random
AxisValues = str | float | Iterable[object]  # an axis as a caller gives it, not yet checked


class Space:
    """Every point of the grid, for each random sample. The last grid axis changes fastest."""

    def __init__(self, axes: Mapping[str, Axis], samples: int | None, seed: int) -> None:
        self.axes, self.seed = dict(axes), seed
        self.grid = {path: axis for path, axis in axes.items() if not isinstance(axis, Random)}
        is_random = len(self.grid) < len(axes)
        if samples is not None and not is_random:
            raise InputError(
                "samples: nothing is drawn at random; vary a path as uniform(LOW,HIGH), "
                "loguniform(LOW,HIGH) or normal(MEAN,SD)"
            )
        if samples is not None and samples < 1:
            raise InputError(f"samples: must be 1 or more, not {samples}")
        if seed < 0:
            raise InputError(f"seed: must be 0 or more, not {seed}")
        self.samples = samples or (DEFAULT_SAMPLES if is_random else 1)
        self.points = math.prod(axis.count for axis in self.grid.values())
        self.runs = self.points * self.samples

    def size(self) -> str:
        """Such as `100 × 50 = 5,000 runs`."""
        counts = [axis.count for axis in self.grid.values()]
        counts += [self.samples] if self.samples > 1 else []
        product = " × ".join(f"{count:,}" for count in counts)
        return f"{product} = {self.runs:,} runs" if len(counts) > 1 else f"{self.runs:,} runs"

    def values(self, start: int, stop: int) -> dict[str, Array]:
        """Each path's values in runs `start` to `stop`."""
        sample, point = np.divmod(np.arange(start, stop), self.points)
        first, last = start // self.points, (stop - 1) // self.points
        found, stride = {}, self.points
        for path, axis in self.axes.items():
            if isinstance(axis, Random):
                found[path] = axis.draw(self.seed, path, first, last + 1)[sample - first]
            else:
                stride //= axis.count
                found[path] = axis.at(point // stride % axis.count)
        return found


def read_axis(given: AxisValues) -> tuple[Axis, bool]:
    """An axis from text or a sequence, and whether it was written with units of time."""
    if not isinstance(given, str):
        items = np.atleast_1d(np.asarray(given))
        if items.dtype == object and isinstance(given, Iterable):  # such as a set or a generator
            items = np.array(list(given))
        if items.ndim > 1 or not len(items):
            raise ValueError("expected a flat list of one number or more")
        if items.dtype.kind not in "iuf":
            words = [str(item) for item in items]
            return Listed(np.array([*map(_number, words)])), _has_units(words)
        if not np.isfinite(items).all():
            raise ValueError("every value must be a finite number")
        return Listed(items.astype(float)), False
    text = given.strip().lower()
    if call := re.fullmatch(r"([a-z_-]+)\s*\((.*)\)", text):
        words = _split(call[2])
        return _random(re.sub("[_-]", "", call[1]), words), _has_units(words)
    if ":" in text:
        words = [word.strip() for word in text.split(":")]
        return _steps(words), _has_units(words[:2])
    return read_axis(_split(text.strip("[]")))


def _split(text: str) -> list[str]:
    """Semicolons, where there are any, leave commas free to mark decimals."""
    return text.split(";" if ";" in text else ",")


def _has_units(words: list[str]) -> bool:
    return any(word.strip()[-1:].isalpha() for word in words)


def _number(word: str) -> float:
    try:
        value = seconds(word)
    except ValueError as error:
        if "comma" in str(error):
            raise
        raise ValueError(f"{word.strip()[:40]!r} is not a number; write {_FORMS}") from None
    if not math.isfinite(value):
        raise ValueError(f"{word.strip()[:40]!r} is too large")
    return value


def _steps(words: list[str]) -> Steps:
    if len(words) < 3 or words[3:] not in ([], ["log"]):
        raise ValueError(f"write {_FORMS}")
    start, stop = _number(words[0]), _number(words[1])
    if not re.fullmatch(r"[0-9][0-9_]{0,30}(e\+?[0-9]{1,2})?", words[2]) or not float(words[2]):
        raise ValueError(
            f"COUNT is how many values to take, so a whole number from 1, not {words[2][:40]!r}"
        )
    count = int(float(words[2]))
    if count == 1 and start != stop:
        raise ValueError("one value cannot reach from START to STOP; raise COUNT")
    if words[3:] and min(start, stop) <= 0:
        raise ValueError("a log scale needs START and STOP above 0")
    return Steps(start, stop, count, bool(words[3:]))


def _random(name: str, words: list[str]) -> Random:
    if name not in DISTRIBUTIONS:
        raise ValueError(f"unknown distribution {name[:40]!r}; {nearest(name, DISTRIBUTIONS)}")
    form = f"{name}(MEAN,SD)" if name == "normal" else f"{name}(LOW,HIGH)"
    if len(words) != 2:
        raise ValueError(f"write {form}")
    axis = Random(name, *map(_number, words))
    low, high = axis.extremes
    if not low < high:
        raise ValueError(f"{form} needs {'SD above 0' if name == 'normal' else 'LOW below HIGH'}")
    if axis.log and low <= 0:
        raise ValueError(f"{form} needs LOW above 0")
    return axis
